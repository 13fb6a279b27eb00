// Cancel, rollback and logs for a whole deploy by its id, whichever client has begun it.
import { setTimeout as sleep } from "node:timers/promises";
import { Problem, type RollbackAction } from "@homelab-deploy/protocol";
import { cancelOrder, rollbackOrder } from "../exchange/orders.ts";
import { combineReports, mergeReports, type Report, reportOf } from "../exchange/report.ts";
import { followLogs, type LogOptions } from "../queries/job-log.ts";
import { readDeployReport } from "./deploy-report.ts";
import { askHosts, KEPT_STEPS, openJobs, type ReachHosts, selectionOf } from "./open-jobs.ts";
import { mayHaveRun, type RolloutRecord } from "./record.ts";
import type { StoredRollout } from "./store.ts";

/** A running client notices a cancel well within this. A suspended one notices it before its next step. */
const STOP_WAIT_MS = 5000;
const POLL_MS = 100;

/** Keeps its client from starting another step, and returns the record as it is then. */
export async function stopRollout({ record, file }: StoredRollout): Promise<RolloutRecord> {
  file.cancel();
  let latest = file.read() ?? record;
  for (const since = performance.now(); record.plan.settings.staged && file.isDriven(latest); await sleep(POLL_MS)) {
    if (performance.now() - since > STOP_WAIT_MS) break;
    latest = file.read() ?? latest;
  }
  return latest;
}

/** Stops the further waves, and the jobs that are at work. */
export async function cancelRollout(stored: StoredRollout, reach: ReachHosts, force: boolean): Promise<Report> {
  const record = await stopRollout(stored);
  const present = presentHosts(record);
  return reach(selectionOf(record, present), (target) => target.send(cancelOrder(record.plan.id, force)));
}

/** Takes back what the deploy has changed, the last wave first. */
export async function rollBackRollout(
  stored: StoredRollout,
  reach: ReachHosts,
  { mode, logs }: { mode?: RollbackAction | undefined; logs?: boolean },
): Promise<Report> {
  const record = await stopRollout(stored);
  const { activate } = record.attempts;
  const reached = (names: string[]): string[] => names.filter((name) => mayHaveRun(activate.get(name)));
  const nothing = new Problem(`The deploy ${record.plan.id} has activated no host, so there is nothing to roll back.`);
  if (reached([...activate.keys()]).length === 0) throw nothing;

  return reach(selectionOf(record, reached([...activate.keys()])), async (target) => {
    const unheard = openJobs(record).filter(({ step }) => step === "activate");
    await askHosts(target, record, unheard);
    if (reached([...activate.keys()]).length > 0) stored.file.noteRollback();
    const waves = record.plan.waves.map(({ hostnames }) => hostnames);
    const [reports, skipped]: [Report[], string[]] = [[], []];
    for (const wave of (waves.length > 0 ? waves : [[...activate.keys()]]).map(reached).reverse()) {
      if (target.signal?.aborted) skipped.push(...wave);
      else {
        const groups = [...Map.groupBy(wave, (name) => activate.get(name)?.job)];
        const sent = groups.map(([job, only]) => target.send(rollbackOrder({ job, mode }, logs), { only }));
        reports.push(...(await Promise.all(sent)));
      }
    }
    if (reports.length + skipped.length === 0) throw nothing;
    const merged = mergeReports(reports);
    return reportOf(merged.hosts, { ...merged, id: reports.length === 1 ? merged.id : undefined, skipped });
  });
}

/** Each host's jobs in the deploy, in order. */
export function jobsOf(record: RolloutRecord): { job: string; hostname: string }[] {
  return KEPT_STEPS.flatMap((step) =>
    [...record.attempts[step]].flatMap(([hostname, attempt]) =>
      attempt.job && !attempt.undelivered ? { job: attempt.job, hostname } : [],
    ),
  );
}

/** Reads the output of every job in the deploy. With `follow` it stays to the end, and takes on the deploy's result. */
export function readRolloutLogs(
  { record, file }: StoredRollout,
  reach: ReachHosts,
  options: Omit<LogOptions, "job">,
): Promise<Report> {
  const present = presentHosts(record);
  return reach(selectionOf(record, present), async (target) => {
    const [read, reports] = [new Set<string>(), new Map<string, Report>()];
    for (let latest = record; ; latest = file.read() ?? latest) {
      const goesOn = options.follow && file.isDriven(latest);
      const unread = jobsOf(latest).filter(({ job, hostname }) => !read.has(`${job} ${hostname}`));
      for (const [job, group] of Map.groupBy(unread, (each) => each.job)) {
        if (target.signal?.aborted) break;
        const report = await followLogs(target, { ...options, job, only: group.map(({ hostname }) => hostname) });
        for (const { hostname } of group) {
          const hosts = report.hosts.filter((host) => host.hostname === hostname);
          // The request is in the record a moment before it is at the host.
          if (hosts[0]?.error === "unknown_job") continue;
          read.add(`${job} ${hostname}`);
          reports.set(
            hostname,
            reportOf(hosts, { missing: report.missing.filter((each) => each.hostname === hostname) }),
          );
        }
      }
      if (target.signal?.aborted) return reportOf([], { running: present });
      if (options.follow && !goesOn) return readDeployReport({ record: latest, file }, (_, work) => work(target));
      if (!goesOn) break;
      await sleep(POLL_MS);
    }
    if (reports.size === 0) throw new Problem(`No host has a job of the deploy ${record.plan.id}.`);
    return combineReports([...reports.values()]);
  });
}

function presentHosts({ hosts, plan }: RolloutRecord): string[] {
  return [...hosts.keys()].filter((name) => !plan.absent.some(({ hostname }) => hostname === name));
}
