// What a host's history says about a job or a commit, beyond that job's own result.
import { attemptOf } from "../follow/attempt.ts";
import type { Job } from "../state/job-store.ts";
import { Journal } from "../state/journal/journal.ts";
import type { Service } from "./context.ts";

/** How a canary's second check has gone. Undefined for a job that has none. */
export function secondCheckOf({ record }: Job, { probes }: Service): "due" | "passed" | "failed" | undefined {
  if (!("soak" in record.request && record.request.soak)) return undefined;
  const check = probes.store.findLast(({ request }) => request.action === "health" && request.job === record.id);
  const { status, error } = check ? probes.latestReply(check) : {};
  return (status === "completed" && "passed") || (error === "health_check_failed" ? "failed" : "due");
}

/** Whether the latest try of this commit's system has failed here, whoever asked for it. */
export function hasFailedHere(commit: string, service: Service): boolean {
  const { jobs, settings } = service;
  const journal = new Journal(settings.job);
  for (const job of jobs.store.list()) {
    const summary = jobs.watchOf(job).summary(journal);
    const attempt = summary.status === "running" ? undefined : attemptOf(job.record, summary, "");
    if (attempt?.commit !== commit) continue;
    if (attempt.verdict === "failed" || secondCheckOf(job, service) === "failed") return true;
    if (attempt.verdict === "deployed") return false;
  }
  return false;
}
