// What the state directory holds. A job and the listener that relays it may be different releases,
// so fields are only ever added, as optional ones.

import { ERROR_CODES, Hold, JobRequest, Requester, Response, SecretValues } from "@homelab-deploy/protocol";
import { Checks, ProcessId, Snapshot } from "@homelab-deploy/rebuild";
import * as v from "valibot";

const OptionalText = v.optional(v.string());

/** How a host reaches its builders, and which it trusts. */
export const BuilderAccess = v.object({
  keys: v.array(v.string()),
  fallback: v.boolean(),
  subject: v.string(),
  responsePrefix: v.string(),
  bus: v.object({
    servers: v.array(v.string()),
    key: v.union([v.object({ file: v.string() }), v.object({ command: v.string() })]),
    tls: v.object({ ca: OptionalText, cert: OptionalText, key: OptionalText }),
    tlsFirst: v.optional(v.boolean()),
    connectTimeoutMs: v.number(),
    name: v.string(),
  }),
});
export type BuilderAccess = v.InferOutput<typeof BuilderAccess>;

export const JobSettings = v.object({
  hostname: v.string(),
  flakeUrl: v.string(),
  flakeAttribute: v.optional(v.string()),
  specialisation: v.optional(v.string()),
  activation: v.optional(v.picklist(["direct", "nixos-rebuild"])),
  timeoutMs: v.number(),
  stateDir: v.string(),
  systemRoot: v.string(),
  rebuildCommand: v.string(),
  rebuildArgs: v.array(v.string()),
  healthTimeoutMs: v.number(),
  confirmTimeoutMs: v.number(),
  rollback: v.boolean(),
  preDeployHook: v.optional(v.string()),
  postDeployHook: v.optional(v.string()),
  /** Absent where the system is not the machine's own. */
  rebootCommand: v.optional(v.string()),
  retention: v.object({ count: v.optional(v.number()), ageMs: v.optional(v.number()) }),
  allowRefs: v.array(v.string()),
  allowedSigners: v.optional(v.string()),
  journalUnits: v.optional(v.array(v.string())),
  builder: v.optional(BuilderAccess),
});
export type JobSettings = v.InferOutput<typeof JobSettings>;

/** May hold credentials, so it exists only until the job has ended. */
export const Launch = v.object({
  settings: JobSettings,
  checks: Checks,
  env: v.record(v.string(), v.optional(v.string())),
  secrets: v.optional(SecretValues),
});
export type Launch = v.InferOutput<typeof Launch>;

export const JobRecord = v.object({
  id: v.string(),
  /** Orders jobs even where the clock has jumped. */
  sequence: v.number(),
  created: v.number(),
  subject: v.string(),
  request: JobRequest,
  requester: Requester,
  /** Who the host was when it was asked. The job may rename it. */
  hostname: v.optional(v.string()),
  /** Of the request as it arrived. The job's result is signed as the answer to that one only. */
  digest: v.optional(v.string()),
  /** The branch, where the host has started this job by itself. Then no client waits for it. */
  follows: v.optional(v.string()),
});
export type JobRecord = v.InferOutput<typeof JobRecord>;

/** What a job needs to carry on after the reboot that it asked for. */
export const Reboot = v.object({
  bootId: v.string(),
  expected: v.string(),
  deadline: v.number(),
  excusedUnits: v.array(v.string()),
  runningUnits: v.optional(v.array(v.string())),
  /** The system to reboot into if the expected one fails. */
  fallback: v.optional(v.string()),
  /** The host had booted and run this very system already. */
  again: v.optional(v.boolean()),
  /** What has failed, where this is the reboot that goes back. */
  cause: v.optional(v.object({ error: v.picklist(ERROR_CODES), message: v.string() })),
});
export type Reboot = v.InferOutput<typeof Reboot>;

export const JobEvent = v.variant("type", [
  v.object({ type: v.literal("phase"), phase: v.string(), at: v.number() }),
  v.object({ type: v.literal("started"), commit: v.nullable(v.string()), ref: v.nullable(v.string()) }),
  v.object({ type: v.literal("recorded"), before: Snapshot, patienceMs: v.number() }),
  v.object({ type: v.literal("rebooting"), reboot: Reboot }),
  v.object({ type: v.literal("rebooted") }),
  // Nothing is left to do about the reboot.
  v.object({ type: v.literal("reboot_judged") }),
  // Another process carries on for one that has died.
  v.object({ type: v.literal("resumed") }),
  v.object({ type: v.literal("warning"), message: v.string() }),
  v.object({ type: v.literal("session"), leader: v.number() }),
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
  /** The journal has this too. */
  inJournal: v.optional(v.boolean()),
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

/** What a listener gets an answer from. */
export const Reachability = v.object({ nats: v.boolean(), repository: v.boolean() });
export type Reachability = v.InferOutput<typeof Reachability>;

/** A job's demand that the listener prove a new connection. Only an answer with the same nonce counts. */
export const Challenge = v.object({
  nonce: v.string(),
  /** A hash of the flake URL that is known to work. A listener with another one has to reach it. */
  flake: v.optional(v.string()),
  /** The same for the way to its builder. */
  builder: v.optional(v.string()),
  /** Asks only what the listener reaches. */
  survey: v.optional(v.boolean()),
  /** What the survey has found. */
  reached: v.optional(Reachability),
});
export type Challenge = v.InferOutput<typeof Challenge>;

export const Confirmation = v.object({
  nonce: v.string(),
  problem: v.nullable(v.string()),
  checks: Checks,
  /** The listener connects, but could not take the next deploy. Only a `passing` reason is worth waiting out. */
  lockedOut: v.optional(v.picklist(["passing", "lasting"])),
  /** The answer to a survey. */
  reach: v.optional(Reachability),
});
export type Confirmation = v.InferOutput<typeof Confirmation>;

/** Tells the process that carries on for a killed job that this was `cancel --force`, and the listener whom to answer. */
export const ForcedCancel = v.object({
  replyTo: v.array(v.string()),
  /** Each request's digest, by its reply subject. */
  digests: v.optional(v.record(v.string(), v.optional(v.string()))),
});
export type ForcedCancel = v.InferOutput<typeof ForcedCancel>;

export const HostFileContent = v.object({
  /** Recent builds, the newest first. */
  builds: v.array(v.object({ recipe: v.string(), commit: v.string(), system: v.string() })),
  /** Where recently deployed systems came from, the newest first. */
  origins: v.array(v.object({ system: v.string(), commit: v.string(), ref: v.string() })),
  /** An activation began to change this part and did not succeed, whatever the links now say. */
  unsettled: v.object({ running: v.boolean(), profile: v.boolean() }),
  /** How the last job left the host, and when that last changed the running system. */
  left: v.optional(v.object({ ...Snapshot.entries, since: v.optional(v.number()) })),
  /** What the host had before its last change, and the name of the roots that keep it. */
  previous: v.optional(v.object({ ...Snapshot.entries, root: v.string() })),
  /** The units that were failing before the last change. */
  excusedUnits: v.array(v.string()),
  /** The flags are a copy of what the journal says. A listener without a journal drops this field when it writes. */
  fromJournal: v.optional(v.boolean()),
});
export type HostFileContent = v.InferOutput<typeof HostFileContent>;
export type HostFlags = Pick<HostFileContent, "unsettled" | "left" | "previous" | "excusedUnits">;

/** That a commit passed the checks on what may run, when a `build` got its system. */
export const Approval = v.object({
  commit: v.string(),
  ref: v.string(),
  /** As the build's request had them. */
  revision: v.string(),
  lease: OptionalText,
  forwardOnly: v.boolean(),
  /** A hash of the rules that it passed, and of where the host stood. */
  conditions: v.string(),
  /** When git last answered. */
  at: v.number(),
  /** A later query to git has failed, so this may be out of date. */
  unconfirmed: v.optional(v.boolean()),
  /** Why this may not be the branch that was meant. */
  doubt: v.optional(v.string()),
});
export type Approval = v.InferOutput<typeof Approval>;

export const FollowedBranch = v.object({
  name: v.string(),
  /** The sequence number of the last job that is taken into account. */
  countedUpTo: v.number(),
  /** As it was last seen. */
  tip: v.nullable(v.string()),
  /** Until the branch moves: where it was when the host began to follow it. */
  firstTip: v.optional(v.string()),
  /** The commits that have had their deploy since the branch last moved. */
  handled: v.array(v.string()),
  /** The commits whose systems have failed on this host, whoever deployed them. */
  failed: v.array(v.string()),
  /** How often in a row the tip's system could not be got. */
  tries: v.number(),
  /** How the tip's last deploy ended. */
  error: v.nullable(v.string()),
});
export type FollowedBranch = v.InferOutput<typeof FollowedBranch>;

export const Followed = v.object({ branches: v.array(FollowedBranch) });
export type Followed = v.InferOutput<typeof Followed>;

export const SeenSignatures = v.object({
  /** The time of the latest request that is no longer listed. */
  forgottenUpTo: v.number(),
  seen: v.array(v.object({ mark: v.string(), time: v.number() })),
});
export type SeenSignatures = v.InferOutput<typeof SeenSignatures>;

export const Lock = v.object({ hold: Hold });
export type Lock = v.InferOutput<typeof Lock>;

export const Lease = v.object({ id: v.string(), hold: Hold });
export type Lease = v.InferOutput<typeof Lease>;

/** The ids of deploys that someone has cancelled or rolled back, whole or as they were typed. */
export const Stopped = v.object({ ids: v.array(v.string()) });
export type Stopped = v.InferOutput<typeof Stopped>;

export const Totals = v.object({
  /** The sequence number of the last job in these totals. Being written with them, it makes each job count once. */
  countedUpTo: v.number(),
  /** By action, status and error, with spaces between. */
  jobs: v.record(v.string(), v.number()),
  phases: v.record(v.string(), v.object({ buckets: v.array(v.number()), sum: v.number(), count: v.number() })),
  rollbacks: v.object({ succeeded: v.number(), failed: v.number() }),
  lastSuccess: v.number(),
  lastFailed: v.boolean(),
});
export type Totals = v.InferOutput<typeof Totals>;
