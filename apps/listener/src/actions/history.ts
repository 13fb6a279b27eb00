import { cleanText, MAX_JOBS_KEPT, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { secondCheckOf } from "../service/earlier-jobs.ts";
import { Journal } from "../state/journal/journal.ts";

/** Keeps a whole history within one message. A single job gets its whole text. */
const MAX_LISTED_MESSAGE = 1000;

/** The newest first. */
export function history({ job, limit }: RequestOf<"history">, service: Service): Partial<Reply> {
  const { jobs, settings } = service;
  if (job) {
    const watch = jobs.watchOf(jobs.store.requireRelated(job));
    const { plan, warnings } = (watch.end() ?? watch.result())?.reply ?? {};
    return { jobs: [watch.summary()], plan, warnings, soak: secondCheckOf(watch.job, service) };
  }
  const journal = new Journal(settings.job);
  const summaries = jobs.store
    .list()
    .slice(0, limit ?? MAX_JOBS_KEPT)
    .map((each) => jobs.watchOf(each).summary(journal));
  return {
    jobs: summaries.map((summary) => ({ ...summary, message: cleanText(summary.message, MAX_LISTED_MESSAGE) })),
  };
}
