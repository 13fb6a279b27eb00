import { cleanText, MAX_JOBS_KEPT, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

/** Keeps a whole history within one message. A single job gets its whole text. */
const MAX_LISTED_MESSAGE = 1000;

/** The newest first. */
export function history({ job, limit }: RequestOf<"history">, { jobs }: Service): Partial<Reply> {
  if (job) {
    const watch = jobs.watchOf(jobs.store.require(job));
    const { plan, warnings } = watch.result()?.reply ?? {};
    return { jobs: [watch.summary()], plan, warnings };
  }
  const summaries = jobs.store
    .list()
    .slice(0, limit ?? MAX_JOBS_KEPT)
    .map((each) => jobs.watchOf(each).summary());
  return {
    jobs: summaries.map((summary) => ({ ...summary, message: cleanText(summary.message, MAX_LISTED_MESSAGE) })),
  };
}
