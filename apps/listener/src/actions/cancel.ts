import { describeRequest, Fault, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { isShortFor, type Job } from "../state/job-store.ts";

/** A build that ignores SIGTERM is killed well within this. */
const DEADLINE_MS = 15_000;
const POLL_MS = 50;

/** Answers only once the job has really ended, or has gone too far. */
export async function cancel({ job: id }: RequestOf<"cancel">, { jobs, holds }: Service): Promise<Partial<Reply>> {
  const job = jobs.running();
  if (!job || (id && !namesOf(job).some((name) => isShortFor(id, name)))) {
    const holder = holds.lease()?.hold.by;
    const warnings = holder
      ? [`a rollout by ${holder} holds this host, and only its own client can stop it`]
      : undefined;
    return { message: id ? `Job ${id} is not running` : "No job is running", warnings };
  }
  const watch = jobs.watchOf(job);
  const name = `${job.record.id} (${describeRequest(job.record.request)})`;
  const isPastReturn = (): boolean => (watch.progress().before ?? watch.progress().reboot) !== undefined;

  if (!isPastReturn()) watch.cancel();
  for (const since = performance.now(); watch.isBusy(); await Bun.sleep(POLL_MS)) {
    if (isPastReturn()) {
      throw new Fault(
        "too_late",
        `Job ${name} has begun its activation, and a half-done switch is worse than a finished one.`,
        "Let it end, then run hd-deploy rollback.",
      );
    }
    if (performance.now() - since > DEADLINE_MS)
      throw new Fault("timeout", `Job ${name} was told to stop, and has not yet.`, "Look at hd-deploy status.");
  }
  if (watch.result()?.reply.error !== "cancelled")
    throw new Fault("too_late", `Job ${name} had just ended by itself.`, "hd-deploy history tells how.");
  return { message: `Cancelled job ${name}. Nothing has changed.`, jobs: [watch.summary()] };
}

/** A rollout's build also goes by the rollout's id. */
function namesOf({ record: { id, request } }: Job): string[] {
  return "lease" in request && request.lease ? [id, request.lease] : [id];
}
