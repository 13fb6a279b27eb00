// What the journal holds, one entry a line. Fields are only ever added, as optional ones.
import { DeployAction, Response } from "@homelab-deploy/protocol";
import { Snapshot, Specialisation } from "@homelab-deploy/rebuild";
import * as v from "valibot";

/** The system's links at one moment. */
export const Observation = v.object({
  ...Snapshot.entries,
  /** The highest generation, by which later ones are known to be new. */
  newest: v.number(),
  bootId: v.string(),
  specialisation: v.optional(Specialisation),
});
export type Observation = v.InferOutput<typeof Observation>;

/** A job's attempt to move the links. */
export const Change = v.object({
  job: v.string(),
  action: DeployAction,
  before: Observation,
  /** Null where the system is not known beforehand, because nixos-rebuild evaluates an impure flake again. */
  target: v.nullable(Snapshot),
  isRollback: v.boolean(),
  /** The units that were in trouble already. */
  excusedUnits: v.array(v.string()),
  /** The profile or the bootloader may have been touched. */
  committing: v.boolean(),
  /** Replaces the boot default from before, which was untried and is the very system that has now failed. */
  saferDefault: v.optional(v.string()),
});
export type Change = v.InferOutput<typeof Change>;

/** A change that stands. It has no job if it was made by hand. */
export const Move = v.object({ job: v.nullable(v.string()), from: Observation, to: Observation });
export type Move = v.InferOutput<typeof Move>;

/** What entries add up to. */
export const Past = v.object({
  seen: v.optional(Observation),
  /** How the last job left the host. */
  left: v.optional(Snapshot),
  /** When a job activated the running system. */
  since: v.optional(v.number()),
  open: v.optional(Change),
  /** The oldest first. */
  moves: v.array(Move),
  /** The last job to begin a change, if it was cut short or failed, and left the links as they were. */
  abandoned: v.optional(v.string()),
  /** A change to this part has failed and was not undone, whatever the links say. */
  unsettled: v.object({ running: v.boolean(), profile: v.boolean() }),
  /** Someone else has moved this link. Their switch may have failed halfway, and no job has repeated it. */
  byHand: v.optional(v.object({ running: v.boolean(), profile: v.boolean() })),
  /** The last that is known of each recent system, the oldest first. `left` is by a rollback. */
  records: v.array(
    v.object({
      system: v.string(),
      standing: v.picklist(["verified", "failed", "left"]),
      failedBoot: v.optional(v.boolean()),
    }),
  ),
  excusedUnits: v.array(v.string()),
  /** The units that ran before a change that has failed and was left in place. */
  runningUnits: v.optional(v.array(v.string())),
});
export type Past = v.InferOutput<typeof Past>;

export const Finish = v.object({
  type: v.literal("finish"),
  at: v.number(),
  job: v.string(),
  /** `overtaken`: someone else has switched the host meanwhile. */
  verdict: v.picklist(["succeeded", "undone", "failed", "overtaken"]),
  /**
   * The job was killed or cancelled, or has only booted the same system again, so a failure is not the system's fault.
   */
  interrupted: v.boolean(),
  /** The switch was refused or the bootloader has failed, which says nothing of whether the system works. */
  blameless: v.optional(v.boolean()),
  runningUnits: v.optional(v.array(v.string())),
  now: Observation,
});
export type Finish = v.InferOutput<typeof Finish>;

/** How a job ended. A later one for the same job replaces it. Clients choose ids, so `created` is part of the name. */
export const End = v.object({
  type: v.literal("end"),
  at: v.number(),
  job: v.string(),
  created: v.number(),
  reply: v.omit(Response, ["hostname"]),
});
export type End = v.InferOutput<typeof End>;

export const Entry = v.variant("type", [
  // The links have moved, and no job has moved them.
  v.object({ type: v.literal("found"), at: v.number(), now: Observation }),
  // A job has found the links as they should be.
  v.object({ type: v.literal("kept"), at: v.number(), now: Observation, healthy: v.optional(v.boolean()) }),
  v.object({ type: v.literal("begin"), at: v.number(), change: Change }),
  v.object({ type: v.literal("committing"), at: v.number() }),
  v.object({ type: v.literal("default_failed"), at: v.number(), saferDefault: v.string() }),
  Finish,
  End,
  // Stands for all that came before it.
  v.object({ type: v.literal("checkpoint"), at: v.number(), past: Past }),
]);
export type Entry = v.InferOutput<typeof Entry>;
