import { succeeded } from "@homelab-deploy/protocol";
import { type Report, reportOf } from "../exchange/report.ts";
import { byName } from "../hosts/by-name.ts";
import type { Attempt, RolloutRecord } from "../records/record.ts";
import type { Driver } from "./driver.ts";
import { withLease } from "./lease.ts";
import { Outcomes } from "./outcomes.ts";
import { pinCommit } from "./pin.ts";
import type { Deploy } from "./preview.ts";
import type { RoleHealth } from "./role-health.ts";
import { Rollout, type RolloutProgress } from "./run.ts";
import { inStage, type Rules, stateAfter } from "./scheduler.ts";

/** Whether an attempt keeps its result. The others are tried again. */
export type KeepsResult = (attempt: Attempt) => boolean;

/** Reserves the hosts, fixes the commit, and runs the steps that the record lacks. */
export function rollOut(
  driver: Driver,
  deploy: Deploy,
  { roleHealth, keepsResult = () => true }: { roleHealth: RoleHealth; keepsResult?: KeepsResult },
): Promise<Report> {
  const { target, record } = driver;
  const { id, revision, settings } = record.plan;
  const { state, outcomes } = progressOf(record, deploy, keepsResult);
  const due = new Set(state.stop ? [] : inStage(state, "new", "built"));
  const lease = { id, reason: `a rollout of ${revision}`, forMs: settings.leaseMs };

  return withLease(target, [...due, ...inStage(state, "done")], lease, async (taken) => {
    // A refused lease stops only a rollout that has changed nothing. Otherwise checks and rollbacks must go on, and
    // that host will refuse its own step.
    const counts = (hostname: string): boolean => due.has(hostname) && state.changed.size === 0;
    const refused = taken.hosts.filter((host) => counts(host.hostname) && !succeeded(host));
    const missing = taken.missing.filter(({ hostname }) => counts(hostname));
    record.answered("build", { hosts: refused, missing });
    if (refused.length > 0 || missing.some(({ excused }) => !excused) || taken.problem || driver.isStopped()) {
      for (const { hostname } of [...refused, ...missing]) due.delete(hostname);
      const skipped = [...due].sort(byName);
      return reportOf([...outcomes.hosts, ...refused], {
        missing: [...outcomes.missing, ...missing],
        skipped,
        problem: taken.problem,
      });
    }

    for (const { hostname } of missing) due.delete(hostname);
    if (!record.commit && due.size > 0) {
      const members = [...record.hosts.values()].filter(({ hostname }) => due.has(hostname));
      const commit = await pinCommit(target, members, revision, deploy.orDefault);
      if (commit) record.add({ type: "commit", commit });
    }
    return new Rollout(driver, progressOf(record, deploy, keepsResult), roleHealth).run();
  });
}

export function progressOf(
  record: RolloutRecord,
  { noRollback }: Pick<Deploy, "noRollback">,
  keepsResult: KeepsResult,
): RolloutProgress {
  const { waves, settings } = record.plan;
  const rules: Rules = {
    waves,
    exclusiveRoles: new Map(
      [...record.hosts.values()].flatMap(({ hostname, role }) =>
        settings.onePerRole && role ? [[hostname, role]] : [],
      ),
    ),
    maxBuilds: settings.maxBuilds ?? Infinity,
    maxFailures: settings.maxFailures,
    soaks: settings.soakMs !== undefined,
    undoesCanaries: !noRollback,
    undoesAll: settings.rollbackAll,
  };
  const outcomes = new Outcomes();
  return { rules, outcomes, state: stateAfter(rules, outcomes.replay(record, keepsResult)) };
}
