import { Problem } from "@homelab-deploy/protocol";
import { type Report, reportOf } from "../exchange/report.ts";
import { scopeOf } from "../hosts/sightings.ts";
import { RolloutRecord } from "../records/record.ts";
import { RecordStore } from "../records/store.ts";
import type { Target } from "../routing/target.ts";
import { Driver } from "./driver.ts";
import { type Deploy, previewDeploy } from "./preview.ts";
import { RoleHealth } from "./role-health.ts";
import { rollOut } from "./staged.ts";
import { unhealthyFirst } from "./waves.ts";

/** Deploys as one broadcast, or as a rollout where its settings ask for one. Either way it keeps a record. */
export async function deployTo(target: Target, deploy: Deploy): Promise<Report> {
  const { settings, members, waves, missing } = previewDeploy(target, deploy);
  const { id, action, revision, commit } = deploy;
  const { staged } = settings;
  const hostnames = members.map(({ hostname }) => hostname);
  if (staged && (members.length === 0 || missing.some(({ excused }) => !excused)))
    return reportOf([], { missing, skipped: hostnames, problem: notStarted(hostnames), warnings: target.warnings() });

  const roleHealth = await RoleHealth.find(target, members, action, settings);
  const fixed = typeof settings.canary === "number" ? [] : settings.canary;
  const record = new RolloutRecord({
    version: 1,
    id,
    created: Date.now(),
    ...scopeOf(target.settings),
    action,
    revision,
    filtered: target.needsFilter,
    settings,
    waves: staged ? unhealthyFirst(waves, members, roleHealth.unhealthyHosts, fixed) : [],
    absent: staged ? missing : [],
  });
  const store = new RecordStore(target.settings);
  const driver = new Driver(target, { record, file: store.fileOf(id) }, deploy);
  return driver.drive(true, async () => {
    if (commit) record.add({ type: "commit", commit });
    if (staged) driver.enlist(target.hostnames);
    const report = staged ? rollOut(driver, deploy, { roleHealth }) : driver.broadcast();
    // Old records are pruned after the request has gone out, so that the deploy does not wait for it.
    store.prune();
    return report;
  });
}

function notStarted(present: string[]): Problem {
  return present.length === 0
    ? new Problem("No host answers for this target.")
    : new Problem("Nothing was started, because a host is missing.", "--skip-offline or --exclude goes on without it.");
}
