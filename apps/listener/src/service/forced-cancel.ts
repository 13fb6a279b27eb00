import { describeRequest, type Reply } from "@homelab-deploy/protocol";
import type { JobWatch } from "./job-watch.ts";

/** The final answer to `cancel --force`, once the job has ended. It is a success only if the host is as it was. */
export function forcedCancelReply(watch: JobWatch): Reply {
  const summary = watch.summary();
  const { error, message, system, generation, rolled_back, changed } = summary;
  const facts = { jobs: [summary], system, generation, rolled_back };
  const account = `job ${describeJob(watch)}.\n${message}`;
  if (error === "cancelled" && (rolled_back || !changed))
    return { status: "completed", error: null, message: `Cancelled ${account}`, ...facts };
  return {
    status: "failed",
    error: error === "rollback_failed" ? error : "too_late",
    message: `Could not undo ${account}`,
    ...facts,
  };
}

export function describeJob({ job: { record } }: JobWatch): string {
  return `${record.id} (${describeRequest(record.request)})`;
}
