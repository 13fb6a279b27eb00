import {
  type DeployAction,
  Fault,
  Problem,
  type RolloutSettings,
  setsProfile,
  succeeded,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { type DeployOptions, deployOrder, jobOrder, type Order, queryOrder } from "../orders.ts";
import { type Absence, type Report, reportOf } from "../report.ts";
import type { Target } from "../target.ts";
import { withLease } from "./lease.ts";
import { Rollout } from "./run.ts";
import type { Rules, Step } from "./scheduler.ts";
import { type Member, planWaves, type Wave } from "./waves.ts";

export interface Deploy extends DeployOptions {
  /** The commit that the revision stands for, where the caller knows it. */
  commit?: string | undefined;
  /** Hosts refuse that commit if it would take them backwards. */
  forwardOnly?: boolean;
  rolloutFor(tiers: (Tier | undefined)[]): RolloutSettings;
}

export interface Preview {
  settings: RolloutSettings;
  members: Member[];
  waves: Wave[];
  missing: Absence[];
}

/** Deploys as one broadcast, or as a rollout where its settings ask for one. */
export async function deployTo(target: Target, deploy: Deploy): Promise<Report> {
  const preview = previewDeploy(target, deploy);
  const report = await (preview.settings.staged
    ? rollOut(target, deploy, preview)
    : broadcast(target, deploy, preview));
  const excused = preview.settings.skipOffline && report.missing.every(({ offline }) => offline);
  return excused ? { ...report, ok: reportOf(report.hosts, { ...report, missing: [] }).ok } : report;
}

/** What a deploy would do, from discovery alone. It throws whatever would keep the deploy from starting. */
export function previewDeploy(target: Target, deploy: Deploy): Preview {
  const settings = deploy.rolloutFor(target.hostnames.map((hostname) => target.factsOf(hostname)?.tier));
  checkReboot(settings, deploy.action);
  target.requireFeatures({
    ...(settings.staged ? { rollout: "a rollout" } : target.needsFilter && { rollout: "--exclude with a subject" }),
    ...(settings.reboot && { reboot: "--reboot" }),
    ...(deploy.forwardOnly && { forward_only: "a webhook" }),
    ...(deploy.buildTimeoutMs !== undefined && { build_timeout: "--build-timeout" }),
    ...(deploy.logs && { logs: "--verbose" }),
  });
  const members: Member[] = [];
  const missing: Absence[] = [];
  for (const hostname of target.hostnames) {
    const [facts, offline, reason] = [
      target.factsOf(hostname),
      !target.announcementOf(hostname),
      target.whyUnreachable(hostname),
    ];
    if (facts && !offline && !reason) members.push(facts);
    else missing.push({ hostname, reason: reason ?? "did not answer", offline });
  }
  return { settings, members, waves: planWaves(members, settings), missing };
}

export function checkReboot(settings: RolloutSettings, action: DeployAction): void {
  if (settings.reboot && !setsProfile(action)) {
    throw new UsageProblem(`--reboot would boot the old system after --action ${action}.`, "Use switch or boot.");
  }
}

function broadcast(target: Target, deploy: Deploy, { settings }: Preview): Promise<Report> {
  if (target.needsFilter) return target.send(orderFor("activate", deploy, settings), { only: target.hostnames });
  return target.send(deploy.commit ? orderFor("activate", deploy, settings) : deployOrder(deploy));
}

async function rollOut(
  target: Target,
  deploy: Deploy,
  { settings, members, waves, missing }: Preview,
): Promise<Report> {
  const hostnames = members.map(({ hostname }) => hostname);
  if (members.length === 0 || missing.some(({ offline }) => !offline || !settings.skipOffline)) {
    const problem =
      members.length === 0
        ? new Problem("No host answers for this target.")
        : new Problem(
            "Nothing was started, because a host is missing.",
            "--skip-offline or --exclude goes on without it.",
          );
    return reportOf([], { missing, skipped: hostnames, problem });
  }
  const lease = { id: deploy.id, reason: `a rollout of ${deploy.revision}`, forMs: settings.leaseMs };
  const report = await withLease(target, hostnames, lease, async () => {
    const pinned = { ...deploy, commit: deploy.commit ?? (await pinCommit(target, members, deploy.revision)) };
    return new Rollout(target, rulesOf(members, waves, settings, deploy), settings.soakMs ?? 0, (step) =>
      orderFor(step, pinned, settings),
    ).run();
  });
  return reportOf(report.hosts, { ...report, id: deploy.id, missing: [...report.missing, ...missing] });
}

/** One commit for the whole rollout. A prod host is asked where there is one, so that no test host chooses for prod. */
export async function pinCommit(target: Target, members: Member[], revision: string): Promise<string | undefined> {
  const only = [members.find(({ tier }) => tier === "prod") ?? members[0]].flatMap((member) => member?.hostname ?? []);
  const report = await target.send(queryOrder({ action: "resolve", revisions: [revision] }), {
    only,
    observer: () => {},
  });
  const [answer] = report.hosts;
  const resolution = answer && succeeded(answer) ? answer.resolutions?.[0] : undefined;
  // A hash cannot move, so each host can resolve it.
  if (resolution?.commit || (resolution && /^[0-9a-f]{4,40}$/i.test(revision))) return resolution.commit ?? undefined;
  const said = resolution?.problem ?? answer?.message ?? "It did not answer.";
  const code = resolution ? "invalid_revision" : "repository_unreachable";
  throw (
    report.problem ??
    new Fault(code, `Nothing was started, because ${only} cannot resolve the revision:`, said.replace(/^/gm, "> "))
  );
}

function rulesOf(members: Member[], waves: Wave[], settings: RolloutSettings, { noRollback }: Deploy): Rules {
  return {
    waves,
    exclusiveRoles: new Map(
      members.flatMap(({ hostname, role }) => (settings.onePerRole && role ? [[hostname, role]] : [])),
    ),
    maxBuilds: settings.maxBuilds ?? Infinity,
    maxFailures: settings.maxFailures,
    soaks: settings.soakMs !== undefined,
    undoesCanaries: !noRollback,
    undoesAll: settings.rollbackAll,
  };
}

function orderFor(
  step: Step,
  { id, action, revision, commit, forwardOnly, force, logs, noRollback, buildTimeoutMs }: Deploy,
  settings: RolloutSettings,
): Order {
  const pinned = {
    revision,
    commit,
    forward_only: forwardOnly,
    lease: settings.staged ? id : undefined,
    build_timeout_ms: buildTimeoutMs,
  };
  const reboot = settings.reboot && { reboot: settings.reboot, reboot_timeout_ms: settings.rebootTimeoutMs };
  switch (step) {
    case "build":
      return jobOrder({ action: "build", ...pinned }, logs);
    case "activate":
      return jobOrder(
        { action: "activate", mode: action, id, ...pinned, skip_unchanged: !force, no_rollback: noRollback, ...reboot },
        logs,
      );
    case "check":
      return jobOrder({ action: "health" });
    case "undo":
      return jobOrder({ action: "rollback", undo: id }, logs);
  }
}
