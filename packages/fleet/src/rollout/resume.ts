import { setTimeout as sleep } from "node:timers/promises";
import type { Response } from "@homelab-deploy/protocol";
import { deadlineOf } from "../exchange/deadlines.ts";
import { type Report, reportOf } from "../exchange/report.ts";
import { readDeployReport, reportOfRecord } from "../records/deploy-report.ts";
import { askHosts, noteSilent, openJobs, type ReachHosts, selectionOf } from "../records/open-jobs.ts";
import { mayHaveRun, type RolloutRecord } from "../records/record.ts";
import type { StoredRollout } from "../records/store.ts";
import { Driver } from "./driver.ts";
import type { Deploy } from "./preview.ts";
import { RoleHealth } from "./role-health.ts";
import { type KeepsResult, progressOf, rollOut } from "./staged.ts";

const POLL_MS = 500;
/** A host in mid-deploy may be restarting its listener, or rolling back with no network. */
const SILENCES_ALLOWED = 3;

/** Whether a host's refusal is worth another request. */
export type Retries = (refusal: Response) => boolean;

/** Carries a deploy on from its record. No host is sent a step again unless it has refused it, or says that it never got it. */
export function resumeDeploy(
  stored: StoredRollout,
  reach: ReachHosts,
  deploy: Deploy,
  retries: Retries,
): Promise<Report> {
  const { record } = stored;
  const { action, settings, waves } = record.plan;
  if (stored.file.isCancelled) return readDeployReport(stored, reach);
  const planned = settings.staged ? waves.flatMap(({ hostnames }) => hostnames) : [...record.hosts.keys()];
  return reach(selectionOf(record, planned), (target) => {
    const driver = new Driver(target, stored, deploy);
    return driver.drive(false, async () => {
      const running = await awaitOpenJobs(driver, deploy);
      const keepsResult = keptResultsOf(record, retries);
      if (driver.isStopped())
        return reportOf([], { running: [...running, ...planned.filter((name) => !running.includes(name))] });
      if (!settings.staged) return sendAgain(driver, keepsResult);
      const members = planned.flatMap((name) => record.hosts.get(name) ?? []);
      return rollOut(driver, deploy, {
        roleHealth: await RoleHealth.find(driver.target, members, action, settings),
        keepsResult,
      });
    });
  });
}

/** Whether resuming would send a host something that it has refused or never got. */
export function owesAnyHost(record: RolloutRecord, retries: Retries): boolean {
  const keepsResult = keptResultsOf(record, retries);
  if (record.plan.settings.staged && progressOf(record, { noRollback: true }, keepsResult).state.stop) return false;
  return [...record.attempts.build.values(), ...record.attempts.activate.values()].some((each) => !keepsResult(each));
}

/** Like `owesAnyHost`, but also true while a job's end is unknown, because its host may never have got it. */
export function mayOweAnyHost(record: RolloutRecord, retries: Retries): boolean {
  return owesAnyHost(record, retries) || openJobs(record).length > 0;
}

/** Whether the deploy can as well be planned anew: no host has been asked to activate, and no build has failed or may. */
export function isUnstarted(record: RolloutRecord): boolean {
  const builds = [...record.attempts.build.values()];
  return (
    !record.hasActivated && builds.every(({ job, response }) => !job || (response && response.status !== "failed"))
  );
}

/** Whether some host has built the commit in vain, or has activated it or may have. */
export function hasRun({ attempts }: RolloutRecord): boolean {
  const failedBuild = [...attempts.build.values()].some(({ response }) => response?.status === "failed");
  return failedBuild || [...attempts.activate.values()].some(mayHaveRun);
}

/** Which attempts keep their result on a resume. Once a rollback has begun, only undos are tried again. */
function keptResultsOf({ attempts }: RolloutRecord, retries: Retries): KeepsResult {
  const undos = new Set(attempts.undo.values());
  return (attempt) => {
    const { response, absence, job, undelivered } = attempt;
    if (undos.size > 0 && !undos.has(attempt)) return true;
    // An absence without a job means that the host missed the lease, so nothing was sent to it.
    if (undelivered || (absence && !job && !absence.excused)) return false;
    return response?.status !== "rejected" || undos.has(attempt) || !retries(response);
  };
}

/** Waits for the jobs that the last client has left at work. Returns the hosts that still are, if it is stopped. */
async function awaitOpenJobs(driver: Driver, { buildTimeoutMs = 0 }: Deploy): Promise<string[]> {
  const { target, record } = driver;
  const { reboot, rebootTimeoutMs } = record.plan.settings;
  // It may reboot twice: into the new system, and back.
  const allowedSilenceMs = SILENCES_ALLOWED * target.settings.silenceMs + (reboot ? 2 * rebootTimeoutMs : 0);
  const since = performance.now();
  const heardAt = new Map<string, number>();
  let open = openJobs(record);
  while (open.length > 0 && !driver.isStopped()) {
    const { running, silent, problem } = await askHosts(target, record, open);
    if (problem) throw problem;
    if (driver.isStopped()) break;
    const now = performance.now();
    for (const hostname of running.keys()) heardAt.set(hostname, now);
    const overdue = open.flatMap((each) => {
      const deadline = deadlineOf(target.announcementOf(each.hostname), allowedSilenceMs) + buildTimeoutMs;
      const absence = { hostname: each.hostname, reason: "gave no result in time" };
      return running.has(each.hostname) && now - since > deadline ? { ...each, absence } : [];
    });
    // A host that the earlier client has already given up on is not waited for again, unless it has answered since.
    const lost = silent.filter(({ step, hostname }) => {
      const { absence, response } = record.attempts[step].get(hostname) ?? {};
      return (
        ((absence || response) && !heardAt.has(hostname)) || now - (heardAt.get(hostname) ?? since) > allowedSilenceMs
      );
    });
    noteSilent(record, [...lost, ...overdue]);
    const awaited = new Set([...running.keys(), ...silent.map(({ hostname }) => hostname)]);
    for (const { hostname } of [...lost, ...overdue]) awaited.delete(hostname);
    open = open.filter(({ hostname }) => awaited.has(hostname));
    if (open.length > 0) await sleep(POLL_MS, undefined, { signal: target.signal }).catch(() => {});
  }
  return open.map(({ hostname }) => hostname);
}

async function sendAgain(driver: Driver, keepsResult: KeepsResult): Promise<Report> {
  const { record } = driver;
  const owed = [...record.attempts.activate].flatMap(([hostname, attempt]) => (keepsResult(attempt) ? [] : hostname));
  // A listener of the base protocol takes no list of hosts, so it can be asked again only together with all others.
  const base = owed.length === record.hosts.size && !record.commit && !record.plan.filtered;
  const { running, problem } = await driver.send("activate", owed, undefined, base);
  const report = reportOfRecord(record, { driven: false, cancelled: false, running });
  return reportOf(report.hosts, { ...report, problem });
}
