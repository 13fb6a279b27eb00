// What hosts report about themselves, inside responses.
import * as v from "valibot";
import { addition, Count, SafeLine, SafeText, StorePath, Word } from "./fields.ts";
import { Commit, JobId } from "./names.ts";

export const Requester = v.object({
  signature: v.picklist(["valid", "invalid", "none"]),
  key: v.nullable(Word),
  /** What the host's --trusted-key calls that key. */
  name: v.nullable(Word),
});
export type Requester = v.InferOutput<typeof Requester>;

export function describeRequester({ signature, key, name }: Requester): string {
  return name ?? key ?? (signature === "none" ? "unsigned" : "unverified");
}

/** One thing that was checked. The message of a bad one ends with its remedy. */
export const Finding = v.object({ topic: SafeLine, level: v.picklist(["ok", "warning", "error"]), message: SafeText });
export type Finding = v.InferOutput<typeof Finding>;

/** A job in a host's history. Times are milliseconds since 1970. */
export const JobSummary = v.object({
  id: JobId,
  action: Word,
  revision: v.nullable(SafeLine),
  requester: Requester,
  created: Count,
  /** `running`, or the status of its final response. */
  status: Word,
  error: v.nullable(Word),
  message: SafeText,
  phase: v.nullable(Word),
  commit: v.nullable(Commit),
  generation: addition(v.nullable(Count)),
  system: addition(v.nullable(StorePath)),
  changed: addition(v.boolean()),
  rolled_back: addition(v.boolean()),
  duration_ms: Count,
});
export type JobSummary = v.InferOutput<typeof JobSummary>;

/** A lock or a lease: who keeps deploys off a host, and why. */
export const Hold = v.object({ by: SafeLine, reason: SafeLine, since: Count, until: v.nullable(Count) });
export type Hold = v.InferOutput<typeof Hold>;

export const FOLLOW_STATES = ["current", "pending", "deploying", "retrying", "paused", "failed", "unknown"] as const;

/** How a host stands to the branch that it follows. */
export const FollowState = v.object({
  branch: SafeLine,
  /** As the host last saw it. */
  tip: v.nullable(Commit),
  /** One of FOLLOW_STATES, or of a later release's. */
  state: Word,
  error: v.nullable(Word),
  /** When it last saw the branch, if it has since the listener started. */
  checked: v.nullable(Count),
});
export type FollowState = v.InferOutput<typeof FollowState>;

export const HostState = v.object({
  /** Where the running system came from, if a deploy brought it. */
  commit: v.nullable(Commit),
  ref: v.nullable(SafeLine),
  system: v.nullable(StorePath),
  profile: v.nullable(StorePath),
  /** The profile's, which is what boots next. */
  generation: v.nullable(Count),
  /** Null for a system that has none, as after the action `test`. */
  running_generation: addition(v.nullable(Count)),
  /** Where the profile's system came from, if a deploy brought it. */
  boot_commit: addition(v.nullable(Commit)),
  boot_ref: addition(v.nullable(SafeLine)),
  age_ms: v.nullable(Count),
  reboot_required: v.boolean(),
  switched_by_hand: v.boolean(),
  /** The last activation failed and was not rolled back. */
  unsettled: v.boolean(),
  job: v.nullable(JobSummary),
  lock: addition(v.nullable(Hold)),
  lease: addition(v.nullable(Hold)),
  follow: addition(v.nullable(FollowState)),
  /** Equal for hosts that use one repository. */
  repository: Word,
  boot_id: Word,
});
export type HostState = v.InferOutput<typeof HostState>;

export const Generation = v.object({
  number: Count,
  system: StorePath,
  created: Count,
  commit: v.nullable(Commit),
  /** The profile points at it. */
  default: v.boolean(),
  running: v.boolean(),
  booted: v.boolean(),
});
export type Generation = v.InferOutput<typeof Generation>;

export const UnitState = v.object({
  name: SafeLine,
  /** systemd's active state, such as `failed`, and its finer one, such as `auto-restart`. */
  state: Word,
  detail: Word,
  /** It has failed, or waits to be restarted after a crash. */
  failed: v.boolean(),
  /** For how long it has been in that state. Null for one that has not run since the boot. */
  age_ms: v.nullable(Count),
  restarts: Count,
});
export type UnitState = v.InferOutput<typeof UnitState>;

/** What a branch or tag points at now, or why it points at nothing. */
export const Resolution = v.object({ revision: SafeLine, commit: v.nullable(Commit), problem: v.nullable(SafeText) });
export type Resolution = v.InferOutput<typeof Resolution>;

/** What a switch would change. */
export const ChangePlan = v.object({
  changes: v.boolean(),
  /** The commits to come (+) and to be dropped (-), or null where the running commit is not known. */
  commits: v.nullable(v.array(SafeLine)),
  /** Why they are not known, or why some are dropped. */
  commits_note: addition(SafeLine),
  packages: v.array(SafeLine),
  size_change: v.nullable(v.pipe(v.number(), v.safeInteger())),
  units: v.array(SafeLine),
  reboot_required: v.boolean(),
});
export type ChangePlan = v.InferOutput<typeof ChangePlan>;
