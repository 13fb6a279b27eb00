// Every action that a listener takes: its fields, and the rules by which it is admitted.
import * as v from "valibot";
import { MAX_REASON_LENGTH } from "./limits.ts";
import { Commit, choice, JobId, Labels, Revision, Subject, UnitName } from "./names.ts";
import { Base64, CurveKey } from "./secrets.ts";

export const DEPLOY_ACTIONS = ["switch", "boot", "test", "dry-activate"] as const;
export const DeployAction = choice(DEPLOY_ACTIONS);
export type DeployAction = v.InferOutput<typeof DeployAction>;

export const RollbackAction = choice(["switch", "boot", "test"] as const);
export type RollbackAction = v.InferOutput<typeof RollbackAction>;

export const REBOOT_MODES = ["always", "if-needed"] as const;
export type RebootMode = (typeof REBOOT_MODES)[number];

/** Each kind has a rate limit of its own. Probes run beside other jobs, and stay out of the history. */
export type JobKind = "deploy" | "rollback" | "probe" | "secrets";

export interface ActionRules {
  /** One that only reads may be answered twice, so its signature is not used up. */
  effect: "reads" | "changes";
  /** Null where the listener answers by itself, even while a job runs. */
  job: JobKind | null;
  /** Its job changes what the host runs or boots, or its secrets. */
  altersHost: boolean;
  heedsLock: boolean;
  heedsLease: boolean;
  /** Which of its outcomes the metrics take for the outcome of a deploy. */
  countsAsDeploy: "always" | "on failure" | "never";
}

const Toggle = v.nullish(v.boolean("must be true or false."));
const Whole = v.pipe(
  v.number("must be a number."),
  v.safeInteger("must be whole."),
  v.minValue(0, "must not be negative."),
);
const Reason = v.pipe(
  v.string("must be a string."),
  v.maxLength(MAX_REASON_LENGTH, `must be at most ${MAX_REASON_LENGTH} characters long.`),
);

const addressing = {
  reply_to: Subject,
  /** On a shared subject, the hosts that should answer. */
  hosts: v.nullish(v.array(v.string())),
  /** What the client chose this host by. A host that lacks it refuses. */
  expect: v.nullish(v.object({ role: v.nullish(v.string()), labels: v.nullish(Labels) })),
};
const jobFields = {
  ...addressing,
  /** Requests with one id are one request. */
  id: v.nullish(JobId),
  /** Asks for phases, heartbeats and the latest line of output. */
  progress: Toggle,
  /** Asks for every line of output. */
  logs: Toggle,
};
const orDefault = {
  /** Nobody has named the revision. Where the repository lacks it, its default branch is meant. */
  or_default: Toggle,
};
const buildFields = { revision: Revision, ...orDefault, ...jobFields, build_timeout_ms: v.nullish(Whole) };
const deployFields = { ...buildFields, skip_unchanged: Toggle, no_rollback: Toggle };
const rolloutFields = {
  /** The commit that the revision meant when the rollout began. */
  commit: v.nullish(Commit),
  /** Refuse that commit if it is late: the host has a later one, or the branch has dropped it. */
  forward_only: Toggle,
  /** Refuse that commit if its system has failed on this host. */
  once: Toggle,
  lease: v.nullish(JobId),
};
const activateFields = {
  mode: DeployAction,
  ...deployFields,
  ...rolloutFields,
  /** A second check is to follow. */
  soak: Toggle,
  reboot: v.nullish(choice(REBOOT_MODES)),
  reboot_timeout_ms: v.nullish(Whole),
};
const rollbackFields = {
  generation: v.nullish(Whole),
  /** A rollout takes back its own job. That job then counts as failed. */
  undo: v.nullish(JobId),
  /** Only what this job has changed is taken back. */
  job: v.nullish(JobId),
  mode: v.nullish(RollbackAction),
  ...jobFields,
};
const holdFields = { reason: Reason, holder: v.nullish(Reason), ...addressing };
const aboutJob = { job: v.nullish(JobId), ...addressing };

const READS = {
  effect: "reads",
  job: null,
  altersHost: false,
  heedsLock: false,
  heedsLease: false,
  countsAsDeploy: "never",
} as const;
const CHANGES = { ...READS, effect: "changes" } as const;
const BUILDS = { ...CHANGES, job: "deploy", heedsLease: true } as const;
const DEPLOYS = { ...BUILDS, altersHost: true, heedsLock: true, countsAsDeploy: "always" } as const;
/** A rollback is the way out of trouble, so nothing holds it back. */
const ROLLS_BACK = { ...CHANGES, job: "rollback", altersHost: true } as const;

export const ACTIONS = {
  switch: { ...DEPLOYS, fields: deployFields },
  boot: { ...DEPLOYS, fields: deployFields },
  test: { ...DEPLOYS, fields: deployFields },
  "dry-activate": { ...BUILDS, fields: deployFields },
  plan: { ...BUILDS, fields: buildFields },
  build: { ...BUILDS, countsAsDeploy: "on failure", fields: { ...buildFields, ...rolloutFields } },
  // A deploy for some of the hosts on a subject, which an old listener rejects. The rules of its mode apply.
  activate: { ...DEPLOYS, fields: activateFields },
  rollback: { ...ROLLS_BACK, fields: rollbackFields },
  // For a rollback with `job` or `mode`, which an old listener would ignore.
  revert: { ...ROLLS_BACK, fields: rollbackFields, aliasOf: "rollback" },
  health: { ...CHANGES, job: "probe", fields: { ...jobFields, ...aboutJob } },
  // Installs what the parts for `key` add up to. `sender` is the key that has sealed them.
  "secrets-push": {
    ...CHANGES,
    job: "secrets",
    altersHost: true,
    heedsLock: true,
    heedsLease: true,
    fields: { key: CurveKey, sender: CurveKey, prune: Toggle, ...jobFields },
  },

  // Asks again for a job's result, which a lost connection may have swallowed.
  result: { ...READS, fields: { job: JobId, ...addressing } },
  check: { ...READS, fields: { revision: v.nullish(Revision), ...orDefault, ...addressing } },
  status: { ...READS, fields: addressing },
  generations: { ...READS, fields: addressing },
  history: { ...READS, fields: { ...aboutJob, limit: v.nullish(Whole) } },
  log: { ...READS, fields: { ...aboutJob, offset: v.nullish(Whole), tail: v.nullish(Whole) } },
  units: { ...READS, fields: { failed: Toggle, ...addressing } },
  journal: {
    ...READS,
    fields: {
      unit: UnitName,
      since_ms: v.nullish(Whole),
      offset: v.nullish(Whole),
      tail: v.nullish(Whole),
      ...addressing,
    },
  },
  resolve: { ...READS, fields: { revisions: v.array(Revision), ...orDefault, ...addressing } },
  secrets: { ...READS, fields: addressing },
  // Until a push names their key, these two only fill the listener's memory, and a repeat does no harm.
  "secrets-key": { ...READS, fields: addressing },
  "secrets-part": { ...READS, fields: { key: CurveKey, offset: Whole, data: Base64, ...addressing } },
  lock: { ...CHANGES, fields: { ...holdFields, for_ms: v.nullish(Whole) } },
  unlock: { ...CHANGES, fields: addressing },
  lease: { ...CHANGES, fields: { lease: JobId, ...holdFields, for_ms: Whole, renew: Toggle } },
  release: { ...CHANGES, fields: { lease: JobId, ...addressing } },
  cancel: { ...CHANGES, fields: { ...aboutJob, force: Toggle } },
} as const satisfies Record<string, ActionRules & { fields: v.ObjectEntries; aliasOf?: string }>;

export type Action = keyof typeof ACTIONS;
export type QueryAction = { [A in Action]: (typeof ACTIONS)[A]["job"] extends null ? A : never }[Action];
export type JobAction = Exclude<Action, QueryAction>;

export function isAction(name: unknown): name is Action {
  return typeof name === "string" && Object.hasOwn(ACTIONS, name);
}

export function setsProfile(action: DeployAction): boolean {
  return action === "switch" || action === "boot";
}

export function changesRunningSystem(action: DeployAction): boolean {
  return action === "switch" || action === "test";
}
