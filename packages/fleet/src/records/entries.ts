// The stored form of a rollout's record: a first line with its plan, then one entry a line.
import { Commit, DeployAction, JobId, REBOOT_MODES, Response, Tier } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { STEPS } from "../rollout/scheduler.ts";

const Step = v.picklist(STEPS);
const Names = v.array(v.string());
const Absence = v.object({
  hostname: v.string(),
  reason: v.string(),
  offline: v.optional(v.boolean()),
  excused: v.optional(v.picklist(["optional", "skip-offline"])),
});

export const RolloutPlan = v.object({
  version: v.literal(1),
  id: JobId,
  created: v.number(),
  fleet: v.string(),
  servers: Names,
  action: DeployAction,
  revision: v.string(),
  /** Its subjects also reach hosts that are left out. */
  filtered: v.boolean(),
  settings: v.object({
    staged: v.boolean(),
    soakMs: v.optional(v.number()),
    onePerRole: v.boolean(),
    maxFailures: v.number(),
    maxBuilds: v.optional(v.number()),
    rollbackAll: v.boolean(),
    skipOffline: v.boolean(),
    reboot: v.optional(v.picklist(REBOOT_MODES)),
    rebootTimeoutMs: v.number(),
    leaseMs: v.number(),
  }),
  /** Empty for a broadcast. */
  waves: v.array(v.object({ canary: v.boolean(), hostnames: Names })),
  /** The hosts that were meant, and are in no wave. */
  absent: v.array(Absence),
});
export type RolloutPlan = v.InferOutput<typeof RolloutPlan>;

/** A host that the rollout is meant for, and where it was asked. */
const Participant = v.object({
  hostname: v.string(),
  tier: v.optional(Tier),
  role: v.nullable(v.string()),
  subject: v.optional(v.string()),
});
export type Participant = v.InferOutput<typeof Participant>;

export const Entry = v.variant("type", [
  v.object({ type: v.literal("hosts"), hosts: v.array(Participant) }),
  v.object({ type: v.literal("client"), machine: v.string(), pid: v.number() }),
  v.object({ type: v.literal("commit"), commit: Commit }),
  // Written before the request goes out.
  v.object({ type: v.literal("sent"), step: Step, job: JobId, hostnames: Names }),
  v.object({
    type: v.literal("answered"),
    step: Step,
    responses: v.array(v.object({ ...Response.entries, proven: v.optional(v.boolean()) })),
    missing: v.array(Absence),
  }),
  // These hosts have said that they have no such job.
  v.object({ type: v.literal("undelivered"), step: Step, hostnames: Names }),
  v.object({ type: v.literal("ended"), problem: v.optional(v.string()) }),
]);
export type Entry = v.InferOutput<typeof Entry>;
