import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

export function result({ job: id }: RequestOf<"result">, { jobs, probes }: Service): Reply {
  const owner = probes.store.findLast((record) => record.id === id) ? probes : jobs;
  return owner.latestReply(owner.store.require(id));
}
