import { messageOf, Problem, shortCommit } from "@homelab-deploy/protocol";
import { type Report, reportOf } from "../exchange/report.ts";
import { byName } from "../hosts/by-name.ts";
import { CANCELLED } from "../rollout/driver.ts";
import { Outcomes } from "../rollout/outcomes.ts";
import { UNPROVEN } from "../rollout/run.ts";
import { askHosts, noteSilent, type OpenJobStatus, openJobs, type ReachHosts, selectionOf } from "./open-jobs.ts";
import type { RolloutRecord } from "./record.ts";
import type { StoredRollout } from "./store.ts";

/** How a deploy is going or has ended. */
export interface DeployReport extends Report {
  /** Whether a client is still at work on it. */
  driven: boolean;
  /** By hostname, the phase of a job that is still at work. */
  phases: Map<string, string>;
}

/** Rebuilds a deploy's report from its record and, for what that lacks, from the hosts' journals. */
export async function readDeployReport({ record, file }: StoredRollout, reach: ReachHosts): Promise<DeployReport> {
  const driven = file.isDriven(record);
  const open = openJobs(record);
  const selection = selectionOf(
    record,
    open.map(({ hostname }) => hostname),
  );
  const unasked = (error: unknown): OpenJobStatus => ({
    running: new Map(),
    silent: open.map((each) => ({ ...each, absence: { hostname: each.hostname, reason: "could not be asked" } })),
    problem: error instanceof Error ? error : new Problem(messageOf(error)),
  });
  const asked =
    open.length > 0 ? await reach(selection, (target) => askHosts(target, record, open)).catch(unasked) : undefined;
  // While the deploy's own client still runs, only that client may give a host up.
  if (asked && !driven) noteSilent(record, asked.silent);
  const phases = asked?.running ?? new Map<string, string>();
  const report = reportOfRecord(record, { driven, cancelled: file.isCancelled, running: [...phases.keys()] });
  const undone = file.isRolledBack
    ? new Problem(
        "It has been rolled back since, and this is only how it had gone.",
        "The hosts' status tells what they run now.",
      )
    : undefined;
  return {
    ...reportOf(report.hosts, { ...report, problem: asked?.problem ?? undone ?? report.problem }),
    driven,
    phases,
  };
}

export interface RolloutActivity {
  driven: boolean;
  cancelled: boolean;
  /** The hosts that say that they are still at work. */
  running: string[];
}

/** `ok` only if no client is at work, every host that was meant has completed, and the canaries have had their second check. */
export function reportOfRecord(record: RolloutRecord, { driven, cancelled, running }: RolloutActivity): Report {
  const { id, absent } = record.plan;
  const outcomes = new Outcomes();
  outcomes.replay(record);
  for (const absence of absent) outcomes.lose(absence);
  for (const hostname of running) outcomes.forget(hostname);
  const busy = new Set(running);
  const unreached = [...record.hosts.keys()].filter((name) => !outcomes.has(name) && !busy.has(name)).sort(byName);
  const { hosts, missing } = outcomes;
  if (driven) {
    const waiting = [...running, ...unreached].sort(byName);
    // Canaries that are soaking have a result, which may yet change.
    if (waiting.length === 0) return reportOf([], { id, missing, running: hosts.map(({ hostname }) => hostname) });
    return reportOf(hosts, { id, missing, running: waiting });
  }

  const report = reportOf(hosts, { id, missing, skipped: unreached, running: running.toSorted(byName) });
  const isWhole = report.ok && hasSoaked(record);
  const why = record.ending?.problem ?? (isWhole ? undefined : whyUnfinished(record, report, cancelled));
  return reportOf(hosts, { ...report, problem: why ? new Problem(why, howToGoOn(record, report)) : undefined });
}

function hasSoaked({ plan, attempts }: RolloutRecord): boolean {
  const canaries = plan.waves.flatMap(({ canary, hostnames }) => (canary ? hostnames : []));
  return plan.settings.soakMs === undefined || canaries.every((name) => attempts.check.get(name)?.response);
}

function whyUnfinished({ ending }: RolloutRecord, { ok, skipped }: Report, cancelled: boolean): string | undefined {
  if (cancelled) return CANCELLED;
  if (skipped.length > 0) return `Its client ${ending ? "was stopped" : "has died"} before it reached every host.`;
  return ok ? UNPROVEN : undefined;
}

function howToGoOn({ plan, commit }: RolloutRecord, { hosts, skipped }: Report): string | undefined {
  if (hosts.some(({ status, error }) => status === "failed" && error !== "cancelled")) return undefined;
  const unreached = skipped.length > 0 ? `Not reached: ${skipped.join(", ")}. ` : "";
  const revision = commit ? shortCommit(commit) : plan.revision;
  return `${unreached}To go on, deploy ${revision} to the same target again: hosts that have it change nothing.`;
}
