import type { Reply } from "@homelab-deploy/protocol";
import type { Service } from "../service/service.ts";

export function result(id: string, { jobs }: Service): Reply {
  return jobs.latestReply(jobs.store.require(id));
}
