import type { Reply, RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import type { JobRecord } from "../state/formats.ts";

export function result({ job: id }: RequestOf<"result">, { jobs, probes }: Service): Reply & { ofJob: JobRecord } {
  const owner = probes.store.findLast((record) => record.id === id) ? probes : jobs;
  const job = owner.store.require(id);
  return { ...owner.latestReply(job), ofJob: job.record };
}
