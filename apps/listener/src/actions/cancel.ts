import { Fault, type Reply, type RequestOf } from "@homelab-deploy/protocol";
import { mayHavePushed } from "../job/outcome.ts";
import type { Service } from "../service/context.ts";
import { describeJob } from "../service/forced-cancel.ts";
import { goesBy } from "../state/job-store.ts";
import { bestEffort } from "../state/stored-file.ts";

/** A build that ignores SIGTERM is killed well within this. */
const DEADLINE_MS = 15_000;
const POLL_MS = 50;

/** Answers only once the job has really ended, or has gone too far. */
export async function cancel(
  request: RequestOf<"cancel">,
  { jobs, locks, settings, responder }: Service,
): Promise<Partial<Reply>> {
  const { job: id, force } = request;
  const job = jobs.running();
  let isBarred = false;
  // A full disk must not keep a job from being cancelled.
  if (id) bestEffort(() => (isBarred = locks.stop(id)));
  if (!job || (id && !goesBy(id, job.record))) {
    if (isBarred) return { message: `Job ${id} is not running, and this host takes no further step of it` };
    const lease = locks.lease();
    const warnings = lease && [`a rollout by ${lease.hold.by} holds this host: cancel --job ${lease.id} stops it`];
    return { message: id ? `Job ${id} is not running` : "No job is running", warnings };
  }
  const watch = jobs.watchOf(job);
  const name = describeJob(watch);
  const isPastReturn = (): boolean => {
    const progress = watch.progress();
    return (progress.before ?? progress.reboot) !== undefined || mayHavePushed(job.record, progress);
  };

  if (!isPastReturn()) watch.cancel();
  for (const since = performance.now(); watch.isBusy(); await Bun.sleep(POLL_MS)) {
    const overdue = performance.now() - since > DEADLINE_MS;
    if (watch.awaitsBoot())
      throw new Fault("too_late", `Job ${name} is rebooting the host.`, "Wait for it to come up.");
    if (force && (isPastReturn() || overdue)) {
      watch.forceCancel(request.reply_to, responder.digest);
      // The rollback may restart the listener, so the job's relay gives the final answer.
      return {
        status: "progress",
        message: `Ending job ${name}`,
        phase: "rollback",
        patience_ms: settings.job.timeoutMs,
      };
    }
    if (mayHavePushed(job.record, watch.progress())) {
      throw new Fault(
        "too_late",
        `Job ${name} has begun to install its secrets.`,
        "Let it end, then push the earlier values. If it hangs, cancel --force ends it where it is.",
      );
    }
    if (isPastReturn()) {
      throw new Fault(
        "too_late",
        `Job ${name} has begun its activation, and a half-done switch is worse than a finished one.`,
        "Let it end, then run hd-deploy rollback. If it hangs, cancel --force ends it and rolls back.",
      );
    }
    if (overdue)
      throw new Fault("timeout", `Job ${name} was told to stop, and has not yet.`, "cancel --force kills it.");
  }
  if (watch.result()?.reply.error !== "cancelled")
    throw new Fault("too_late", `Job ${name} had just ended by itself.`, "hd-deploy history tells how.");
  return { message: `Cancelled job ${name}. Nothing has changed.`, jobs: [watch.summary()] };
}
