import type { Query, QueryAction, Reply, Requester, RequestOf } from "@homelab-deploy/protocol";
import { cancel } from "../actions/cancel.ts";
import { check } from "../actions/check.ts";
import { generations } from "../actions/generations.ts";
import { history } from "../actions/history.ts";
import { journal } from "../actions/journal.ts";
import { lease } from "../actions/lease.ts";
import { lock } from "../actions/lock.ts";
import { log } from "../actions/log.ts";
import { release } from "../actions/release.ts";
import { resolve } from "../actions/resolve.ts";
import { result } from "../actions/result.ts";
import { secrets } from "../actions/secrets.ts";
import { secretsKey } from "../actions/secrets-key.ts";
import { secretsPart } from "../actions/secrets-part.ts";
import { status } from "../actions/status.ts";
import { units } from "../actions/units.ts";
import { unlock } from "../actions/unlock.ts";
import type { JobRecord } from "../state/formats.ts";
import type { Service } from "./context.ts";

/** `ofJob`: it is that job's own response, and not one to the query. */
type QueryReply = Partial<Reply> & { ofJob?: JobRecord };
type Answer = QueryReply | Promise<QueryReply>;

const HANDLERS: { [A in QueryAction]: (query: RequestOf<A>, service: Service, requester: Requester) => Answer } = {
  result,
  check,
  status,
  generations,
  history,
  log,
  units,
  journal,
  resolve,
  secrets,
  "secrets-key": secretsKey,
  "secrets-part": secretsPart,
  lock,
  unlock,
  lease,
  release,
  cancel,
};

/** Answers a request that needs no job, and so is served while one runs. */
export async function answerQuery(query: Query, requester: Requester, service: Service): Promise<void> {
  const { ofJob, ...reply } = await answer(query.action, query, service, requester);
  const responder = ofJob ? service.responder.answering(ofJob.digest) : service.responder;
  responder.send(query.reply_to, { status: "completed", error: null, message: "", ...reply });
}

function answer<A extends QueryAction>(action: A, query: RequestOf<A>, service: Service, requester: Requester): Answer {
  return HANDLERS[action](query, service, requester);
}
