import * as v from "valibot";
import { isRecord, parseJson } from "./encoding.ts";
import { type ErrorCode, Fault } from "./errors.ts";
import { MAX_REASON_LENGTH, MAX_REQUEST_BYTES } from "./limits.ts";
import { Commit, choice, describeIssue, JobId, Labels, Revision, Subject } from "./names.ts";
import { isUnder } from "./subjects.ts";
import { quote } from "./text.ts";

export const DEPLOY_ACTIONS = ["switch", "boot", "test", "dry-activate"] as const;
export const DeployAction = choice(DEPLOY_ACTIONS);
export type DeployAction = v.InferOutput<typeof DeployAction>;

const Toggle = v.nullish(v.boolean("must be true or false."));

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
const Whole = v.pipe(
  v.number("must be a number."),
  v.safeInteger("must be whole."),
  v.minValue(0, "must not be negative."),
);

const DeployRequest = v.object({
  action: DeployAction,
  revision: Revision,
  ...jobFields,
  skip_unchanged: Toggle,
  no_rollback: Toggle,
});
export type DeployRequest = v.InferOutput<typeof DeployRequest>;

export const REBOOT_MODES = ["always", "if-needed"] as const;
export type RebootMode = (typeof REBOOT_MODES)[number];

const Reason = v.pipe(
  v.string("must be a string."),
  v.maxLength(MAX_REASON_LENGTH, `must be at most ${MAX_REASON_LENGTH} characters long.`),
);
const rolloutFields = {
  revision: Revision,
  /** The commit that the revision meant when the rollout began. */
  commit: v.nullish(Commit),
  /** Refuse that commit if it is late: the host has a later one, or the branch has dropped it. */
  forward_only: Toggle,
  lease: v.nullish(JobId),
  ...jobFields,
};

/** A deploy for some of the hosts on a subject. As an action of its own, it cannot make an old listener switch. */
const ActivateRequest = v.object({
  action: v.literal("activate"),
  mode: DeployAction,
  ...rolloutFields,
  skip_unchanged: Toggle,
  no_rollback: Toggle,
  reboot: v.nullish(choice(REBOOT_MODES)),
  reboot_timeout_ms: v.nullish(Whole),
});
export type ActivateRequest = v.InferOutput<typeof ActivateRequest>;

/** A request that starts a job. */
export const JobRequest = v.variant("action", [
  DeployRequest,
  v.object({ action: v.literal("plan"), revision: Revision, ...jobFields }),
  v.object({ action: v.literal("build"), ...rolloutFields }),
  ActivateRequest,
  // With `undo`, only if that job made the host's last change.
  v.object({ action: v.literal("rollback"), generation: v.nullish(Whole), undo: v.nullish(JobId), ...jobFields }),
  v.object({ action: v.literal("health"), ...jobFields }),
]);
export type JobRequest = v.InferOutput<typeof JobRequest>;

/** A request that the listener answers by itself. */
export const Query = v.variant("action", [
  // Asks again for a job's result, which a lost connection may have swallowed.
  v.object({ action: v.literal("result"), job: JobId, ...addressing }),
  v.object({ action: v.literal("check"), ...addressing }),
  v.object({ action: v.literal("status"), ...addressing }),
  v.object({ action: v.literal("generations"), ...addressing }),
  v.object({ action: v.literal("history"), job: v.nullish(JobId), limit: v.nullish(Whole), ...addressing }),
  v.object({
    action: v.literal("log"),
    job: v.nullish(JobId),
    offset: v.nullish(Whole),
    tail: v.nullish(Whole),
    ...addressing,
  }),
  v.object({ action: v.literal("resolve"), revisions: v.array(Revision), ...addressing }),
  v.object({
    action: v.literal("lock"),
    reason: Reason,
    holder: v.nullish(Reason),
    for_ms: v.nullish(Whole),
    ...addressing,
  }),
  v.object({ action: v.literal("unlock"), ...addressing }),
  v.object({
    action: v.literal("lease"),
    lease: JobId,
    reason: Reason,
    holder: v.nullish(Reason),
    for_ms: Whole,
    renew: Toggle,
    ...addressing,
  }),
  v.object({ action: v.literal("release"), lease: JobId, ...addressing }),
  v.object({ action: v.literal("cancel"), job: v.nullish(JobId), ...addressing }),
]);
export type Query = v.InferOutput<typeof Query>;

export const Request = v.variant("action", [JobRequest, Query]);
export type Request = v.InferOutput<typeof Request>;
export type RequestOf<Action> = Extract<Request, { action: Action }>;

const READING_ACTIONS = ["result", "check", "status", "generations", "history", "log", "resolve"];

export function isJobRequest(request: Request): request is JobRequest {
  return !Query.options.some(({ entries }) => entries.action.literal === request.action);
}

/** Whether an action changes nothing, so that it does no harm to answer it twice. */
export function isReading(action: unknown): boolean {
  return READING_ACTIONS.some((each) => each === action);
}

export function revisionOf(request: JobRequest): string | undefined {
  return "revision" in request ? request.revision : undefined;
}

/** A rollout's step goes by the name of what it does. */
export function actionOf(request: JobRequest): Exclude<JobRequest["action"], "activate"> {
  return request.action === "activate" ? request.mode : request.action;
}

/** Such as "switch of master". */
export function describeRequest(request: JobRequest): string {
  return "revision" in request ? `${actionOf(request)} of ${request.revision}` : request.action;
}

/** A request before the client gives it a reply subject. */
export type Unaddressed<T = Request> = T extends unknown ? Omit<T, "reply_to"> : never;

export type Envelope = { replyTo: string; body: Record<string, unknown>; size: number } | { unanswerable: string };

/** Finds where a message wants its answer, if that is a place where a host may speak. */
export function openEnvelope(bytes: Uint8Array, responsePrefixes: readonly string[]): Envelope {
  const body = parseJson(bytes);
  if (!isRecord(body)) return { unanswerable: "the message is not a JSON object" };
  const replyTo = body.reply_to;
  if (!v.is(Subject, replyTo)) return { unanswerable: `reply_to is ${quote(replyTo)}, which is not a subject` };
  if (!isUnder(replyTo, responsePrefixes)) {
    return { unanswerable: `reply_to ${quote(replyTo)} is not under ${responsePrefixes.join(" or ")}` };
  }
  return { replyTo, body, size: bytes.length };
}

/** Throws the Fault with which a host refuses a malformed request. */
export function parseRequest({ body, size }: { body: Record<string, unknown>; size: number }): Request {
  if (size > MAX_REQUEST_BYTES) {
    throw new Fault("invalid_request", `The request has ${size} bytes, and the limit is ${MAX_REQUEST_BYTES}.`);
  }
  const parsed = v.safeParse(Request, body, { abortEarly: true, abortPipeEarly: true });
  if (parsed.success) return parsed.output;
  const [issue] = parsed.issues;
  const field = v.getDotPath(issue);
  if (field === "action") {
    throw new Fault("invalid_action", `Unknown action ${quote(body.action)}.`, `Use ${DEPLOY_ACTIONS.join(", ")}.`);
  }
  const code: ErrorCode = field === "revision" ? "invalid_revision" : "invalid_request";
  const given = issue.input === undefined ? "" : ` It is ${quote(issue.input)}.`;
  throw new Fault(code, `The request's ${describeIssue(parsed.issues)}${given}`);
}

export function setsProfile(action: DeployAction): boolean {
  return action === "switch" || action === "boot";
}

export function changesRunningSystem(action: DeployAction): boolean {
  return action === "switch" || action === "test";
}
