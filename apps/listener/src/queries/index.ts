import type { Query, Reply } from "@homelab-deploy/protocol";
import type { Service } from "../service/service.ts";
import { cancel } from "./cancel.ts";
import { check } from "./check.ts";
import { generations } from "./generations.ts";
import { history } from "./history.ts";
import { log } from "./log.ts";
import { resolve } from "./resolve.ts";
import { result } from "./result.ts";
import { status } from "./status.ts";

/** Answers a request that needs no job, and so is served while one runs. */
export async function answerQuery(query: Query, service: Service): Promise<void> {
  const reply = await answerOf(query, service);
  service.responder.send(query.reply_to, { status: "completed", error: null, message: "", ...reply });
}

function answerOf(query: Query, service: Service): Partial<Reply> | Promise<Partial<Reply>> {
  switch (query.action) {
    case "result":
      return result(query.job, service);
    case "check":
      return check(service);
    case "status":
      return status(service);
    case "generations":
      return generations(service);
    case "history":
      return history(query, service);
    case "log":
      return log(query, service);
    case "resolve":
      return resolve(query.revisions, service);
    case "cancel":
      return cancel(query, service);
  }
}
