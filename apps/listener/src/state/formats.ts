// What the state directory holds. A job and the listener that relays it may be different releases,
// so fields are only ever added, as optional ones.
import { JobRequest, Requester, Response } from "@homelab-deploy/protocol";
import { ProcessId, Snapshot } from "@homelab-deploy/rebuild";
import * as v from "valibot";

export const JobSettings = v.object({
  hostname: v.string(),
  flakeUrl: v.string(),
  timeoutMs: v.number(),
  stateDir: v.string(),
  systemRoot: v.string(),
  rebuildCommand: v.string(),
  rebuildArgs: v.array(v.string()),
  allowRefs: v.array(v.string()),
  allowedSigners: v.optional(v.string()),
});
export type JobSettings = v.InferOutput<typeof JobSettings>;

/** May hold credentials, so it exists only until the job has read it. */
export const Launch = v.object({ settings: JobSettings, env: v.record(v.string(), v.optional(v.string())) });
export type Launch = v.InferOutput<typeof Launch>;

export const JobRecord = v.object({
  id: v.string(),
  /** Orders jobs even where the clock has jumped. */
  sequence: v.number(),
  created: v.number(),
  subject: v.string(),
  request: JobRequest,
  requester: Requester,
});
export type JobRecord = v.InferOutput<typeof JobRecord>;

export const JobEvent = v.variant("type", [
  v.object({ type: v.literal("phase"), phase: v.string() }),
  v.object({ type: v.literal("started"), commit: v.string(), ref: v.string() }),
  v.object({ type: v.literal("recorded"), before: Snapshot }),
  v.object({ type: v.literal("output"), lines: v.array(v.string()) }),
  v.object({
    type: v.literal("exit"),
    action: v.string(),
    code: v.nullable(v.number()),
    signal: v.nullable(v.string()),
  }),
]);
export type JobEvent = v.InferOutput<typeof JobEvent>;

export const JobResult = v.object({
  reply: v.omit(Response, ["hostname"]),
  ended: v.number(),
  /** The job has answered but still works, because its activation is overdue. */
  overdue: v.optional(v.boolean()),
});
export type JobResult = v.InferOutput<typeof JobResult>;

/** How far the listeners have got with one job. Offsets are into its events. */
export const RelayState = v.object({
  logged: v.number(),
  sent: v.number(),
  startSent: v.boolean(),
  resultLogged: v.boolean(),
  resultSent: v.boolean(),
  closed: v.boolean(),
});
export type RelayState = v.InferOutput<typeof RelayState>;

export const Owner = v.object({ process: ProcessId });
export type Owner = v.InferOutput<typeof Owner>;

export const HostMemory = v.object({
  /** Recent builds, the newest first. */
  builds: v.array(v.object({ recipe: v.string(), commit: v.string(), system: v.string() })),
  /** An activation began to change this part and did not succeed, whatever the links now say. */
  unsettled: v.object({ running: v.boolean(), profile: v.boolean() }),
});
export type HostMemory = v.InferOutput<typeof HostMemory>;

export const SeenSignatures = v.object({
  /** The time of the latest request that is no longer listed. */
  forgottenUpTo: v.number(),
  seen: v.array(v.object({ mark: v.string(), time: v.number() })),
});
export type SeenSignatures = v.InferOutput<typeof SeenSignatures>;
