import {
  type DeployAction,
  Problem,
  type RolloutSettings,
  setsProfile,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { type DeployOptions, deployOrder, jobOrder, type Order } from "../exchange/orders.ts";
import { type Absence, type Report, reportOf } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";
import { withLease } from "./lease.ts";
import { pinCommit } from "./pin.ts";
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
  const { ok } = excused ? reportOf(report.hosts, { ...report, missing: [] }) : report;
  return { ...report, ok, warnings: target.warnings() };
}

/** What a deploy would do, from discovery alone. It throws whatever would keep the deploy from starting. */
export function previewDeploy(target: Target, deploy: Deploy): Preview {
  const chosen = target.hostnames.flatMap((hostname) => {
    const facts = target.factsOf(hostname);
    const selfChosen = target.isSelfChosen(hostname);
    return facts ? { ...facts, selfChosen, uninvited: selfChosen && target.hasInventory } : [];
  });
  const settings = deploy.rolloutFor(tiersOf(chosen, target));
  checkReboot(settings, deploy.action);
  target.requireFeatures({
    ...(settings.staged ? { rollout: "a rollout" } : target.needsFilter && { rollout: "--exclude with a subject" }),
    ...(settings.reboot && { reboot: "--reboot" }),
    ...(deploy.forwardOnly && { forward_only: "a webhook" }),
    ...(deploy.buildTimeoutMs !== undefined && { build_timeout: "--build-timeout" }),
    ...(deploy.logs && { logs: "--verbose" }),
  });
  const missing = target.hostnames.flatMap((hostname): Absence[] => {
    const [announced, reason] = [target.announcementOf(hostname), target.whyUnreachable(hostname)];
    const offline = !announced && !target.isRefused(hostname);
    return announced && !reason ? [] : [{ hostname, reason: reason ?? "did not answer", offline }];
  });
  const absent = new Set(missing.map(({ hostname }) => hostname));
  const members = chosen.filter(({ hostname }) => !absent.has(hostname));
  return { settings, members, waves: planWaves(members, settings), missing };
}

/** The tiers whose settings apply. A test host cannot bring its own to prod by claiming a label. */
function tiersOf(chosen: Member[], target: Target): Tier[] {
  const hasProd = chosen.some(({ tier }) => tier === "prod");
  const counted = chosen.filter(({ tier, selfChosen }) => !hasProd || tier === "prod" || !selfChosen);
  return [...counted.map(({ tier }) => tier), ...target.tiersOfSubjects];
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
