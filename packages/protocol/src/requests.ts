import * as v from "valibot";
import {
  ACTIONS,
  type Action,
  type ActionRules,
  DEPLOY_ACTIONS,
  type DeployAction,
  isAction,
  type JobAction,
  type QueryAction,
} from "./actions.ts";
import { isRecord, parseJson } from "./encoding.ts";
import { type ErrorCode, Fault } from "./errors.ts";
import { MAX_REQUEST_BYTES } from "./limits.ts";
import { describeIssue, Subject } from "./names.ts";
import { isUnder } from "./subjects.ts";
import { quote } from "./text.ts";

type FieldsOf<Row> = Row extends { fields: infer Fields extends v.ObjectEntries }
  ? v.InferOutput<v.ObjectSchema<Fields, undefined>>
  : never;
type RequestsByAction = { [A in Action]: { action: A } & FieldsOf<(typeof ACTIONS)[A]> };
export type RequestOf<A extends Action> = RequestsByAction[A];

function schemaFor<A extends Action>(chooses: (rules: ActionRules) => boolean): v.GenericSchema<unknown, RequestOf<A>> {
  const rows = Object.entries(ACTIONS).filter(([, rules]) => chooses(rules));
  const options = rows.map(([action, { fields }]) => v.object({ action: v.literal(action), ...fields }));
  const schema: v.GenericSchema = v.variant("action", options);
  return schema as v.GenericSchema<unknown, RequestOf<A>>;
}

/** A request that starts a job. */
export const JobRequest = schemaFor<JobAction>(({ job }) => job !== null);
export type JobRequest = RequestOf<JobAction>;

/** A request that the listener answers by itself. */
export const Query = schemaFor<QueryAction>(({ job }) => job === null);
export type Query = RequestOf<QueryAction>;

export const Request = schemaFor<Action>(() => true);
export type Request = RequestOf<Action>;
export type DeployRequest = RequestOf<DeployAction>;
export type ActivateRequest = RequestOf<"activate">;

export function isJobRequest(request: Request): request is JobRequest {
  return ACTIONS[request.action].job !== null;
}

/** Whether an action changes nothing, so that it does no harm to answer it twice. */
export function isReading(action: unknown): boolean {
  return isAction(action) && ACTIONS[action].effect === "reads";
}

export function jobRules(request: JobRequest): ActionRules & Pick<(typeof ACTIONS)[JobAction], "job"> {
  return ACTIONS[actionOf(request)];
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
  if (parsed.success) return withoutAlias(parsed.output);
  const [issue] = parsed.issues;
  const field = v.getDotPath(issue);
  if (field === "action") {
    throw new Fault("invalid_action", `Unknown action ${quote(body.action)}.`, `Use ${DEPLOY_ACTIONS.join(", ")}.`);
  }
  const code: ErrorCode = field === "revision" ? "invalid_revision" : "invalid_request";
  const given = issue.input === undefined ? "" : ` It is ${quote(issue.input)}.`;
  throw new Fault(code, `The request's ${describeIssue(parsed.issues)}${given}`);
}

/** Stores `revert` as `rollback`: a rollback may bring back an old listener, which has to read the job to report it. */
function withoutAlias(request: Request): Request {
  const row = ACTIONS[request.action];
  return "aliasOf" in row ? ({ ...request, action: row.aliasOf } as Request) : request;
}
