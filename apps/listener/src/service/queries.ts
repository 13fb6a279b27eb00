import type { Query, Reply, Requester } from "@homelab-deploy/protocol";
import { cancel } from "../actions/cancel.ts";
import { check } from "../actions/check.ts";
import { generations } from "../actions/generations.ts";
import { history } from "../actions/history.ts";
import { lease, lock, release, unlock } from "../actions/holds.ts";
import { log } from "../actions/log.ts";
import { resolve } from "../actions/resolve.ts";
import { result } from "../actions/result.ts";
import { readState } from "../actions/status.ts";
import type { Service } from "./context.ts";

/** Answers a request that needs no job, and so is served while one runs. */
export async function answerQuery(query: Query, requester: Requester, service: Service): Promise<void> {
  const reply = await answerOf(query, requester, service);
  service.responder.send(query.reply_to, { status: "completed", error: null, message: "", ...reply });
}

function answerOf(query: Query, requester: Requester, service: Service): Partial<Reply> | Promise<Partial<Reply>> {
  switch (query.action) {
    case "result":
      return result(query.job, service);
    case "check":
      return check(service);
    case "status":
      return { state: readState(service) };
    case "generations":
      return generations(service);
    case "history":
      return history(query, service);
    case "log":
      return log(query, service);
    case "resolve":
      return resolve(query.revisions, service);
    case "lock":
      return lock(query, requester, service);
    case "unlock":
      return unlock(service);
    case "lease":
      return lease(query, requester, service);
    case "release":
      return release(query, service);
    case "cancel":
      return cancel(query, service);
  }
}
