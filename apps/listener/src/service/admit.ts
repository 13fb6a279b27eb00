import {
  actionOf,
  describeRequest,
  describeRequester,
  Fault,
  formatDuration,
  type JobRequest,
  jobRules,
  RateFault,
  RESEND_WINDOW_MS,
  revisionOf,
  setsProfile,
  shortCommit,
} from "@homelab-deploy/protocol";
import type { Admission, Job } from "../state/job-store.ts";
import { bestEffort } from "../state/stored-file.ts";
import type { Service } from "./context.ts";
import { hasFailedHere } from "./earlier-jobs.ts";
import type { Jobs } from "./jobs.ts";

/** So that someone's look at a canary does not fail the rollout's own. */
const MAX_PROBES_AT_ONCE = 4;
const UUID = /[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}/i;

/** Starts a job for a request, unless it has one already or the host is busy. */
export function admit(admission: Admission, service: Service): void {
  const { subject, request } = admission;
  const jobs = jobsFor(request, service);
  const earlier = findEarlier(request, jobs);
  if (earlier) {
    service.requestLog.info("duplicate", { id: earlier.record.id, subject });
    jobs.repeatResult(earlier, request.reply_to);
    return;
  }
  const { id } = startJob(admission, service).record;
  const message = `Preparing ${describeRequest(request)}`;
  service.responder.send(request.reply_to, { status: "accepted", error: null, message, id });
}

/** Throws where a lock, a lease, another job or the rate limit is in the way. */
export function startJob(admission: Admission, service: Service): Job {
  const { subject, request, requester } = admission;
  const { settings } = service;
  const rules = jobRules(request);
  const isProbe = rules.job === "probe";
  const jobs = jobsFor(request, service);
  const lease = "lease" in request ? request.lease : undefined;
  // First, so that a push which is refused cannot be replayed once the host is free.
  const secrets = "sender" in request ? service.offers.take(request) : undefined;
  // Even if this host cannot roll it back now, it must not run what is left of that deploy.
  if (rules.job === "rollback" && "job" in request && request.job)
    bestEffort(() => service.locks.stop(request.job ?? ""));
  if (rules.heedsLease) service.locks.requireNotStopped(lease ?? request.id);
  if (rules.heedsLock) service.locks.requireUnlocked();
  if (rules.heedsLease && lease) service.locks.requireHeld(lease);
  else if (rules.heedsLease) service.locks.requireUnreserved(undefined);
  if ("reboot" in request && request.reboot && (!settings.job.rebootCommand || !setsProfile(request.mode))) {
    throw new Fault("invalid_request", "A reboot needs switch or boot, and under --system-root a --reboot-command.");
  }
  const [running] = jobs.allRunning().slice(isProbe ? MAX_PROBES_AT_ONCE - 1 : 0);
  if (running) {
    const { request: other, requester: owner, created, id } = running.record;
    const what = `Job ${id} (${describeRequest(other)}, by ${describeRequester(owner)}) has been running for ${formatDuration(Date.now() - created)}.`;
    throw new Fault(
      "already_running",
      what,
      "Try again when it has ended. If it hangs, hd-deploy cancel --force ends it.",
    );
  }
  if ("once" in request && request.once && request.commit && hasFailedHere(request.commit, service)) {
    throw new Fault(
      "already_failed",
      `The system of ${shortCommit(request.commit)} has failed on this host before.`,
      "hd-deploy history tells how, and hd-deploy deploy gives it another try.",
    );
  }
  const wait = service.starts[rules.job].take();
  if (wait > 0) throw new RateFault(`This host starts at most ${settings.jobStartsPerMinute} jobs a minute.`, wait);

  if (!lease && !isProbe && !service.locks.lease()) service.locks.leaseFile.remove();
  const job = jobs.start(admission, secrets);
  settings.log.info("accepted", {
    id: job.record.id,
    subject,
    action: actionOf(request),
    revision: revisionOf(request),
    by: describeRequester(requester),
    key: requester.key,
  });
  return job;
}

/** Whether the job that runs now is this request's. */
export function isRunning(request: JobRequest, service: Service): boolean {
  return jobsFor(request, service)
    .allRunning()
    .some(({ record }) => record.request.reply_to === request.reply_to);
}

/** Whether this request has had its job already. */
export function isRepeat(request: JobRequest, service: Service): boolean {
  return findEarlier(request, jobsFor(request, service)) !== undefined;
}

function jobsFor(request: JobRequest, { jobs, probes }: Service): Jobs {
  return jobRules(request).job === "probe" ? probes : jobs;
}

function findEarlier(request: JobRequest, jobs: Jobs): Job | undefined {
  const isSame = (other: JobRequest): boolean => aimOf(other) === aimOf(request);
  if (request.id) {
    const job = jobs.store.findLast(({ id }) => id === request.id);
    if (!job || isSame(job.record.request)) return job;
    throw new Fault(
      "invalid_request",
      `The id ${request.id} belongs to another request.`,
      "Give each request its own id.",
    );
  }
  const job = jobs.store.findLast((record) => record.request.reply_to === request.reply_to && isSame(record.request));
  if (!job || jobs.running()?.record.id === job.record.id) return job;
  // A script may reuse one reply subject for every deploy, and must not be told an old result.
  const age = Date.now() - (job.dir.result.read()?.ended ?? 0);
  return UUID.test(request.reply_to) && age >= 0 && age < RESEND_WINDOW_MS ? job : undefined;
}

/** Equal for two requests that lead to the same system. */
function aimOf(request: JobRequest): string {
  const { commit, generation, job, undo }: Record<string, unknown> = request;
  return JSON.stringify([describeRequest(request), commit, generation, job, undo]);
}
