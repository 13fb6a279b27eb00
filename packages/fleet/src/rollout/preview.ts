import {
  type DeployAction,
  type RolloutSettings,
  setsProfile,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import type { DeployOptions } from "../exchange/orders.ts";
import { type Absence, excuse } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";
import { type Member, planWaves, type Wave } from "./waves.ts";

export interface Deploy extends DeployOptions {
  /** The commit that the revision stands for, where the caller knows it. */
  commit?: string | undefined;
  /** Hosts refuse that commit if it would take them backwards. */
  forwardOnly?: boolean;
  /** Hosts refuse that commit if its system has failed there. */
  once?: boolean;
  /** The caller carries it on after a restart, so its record must outlast a power cut. */
  resumable?: boolean;
  rolloutFor(tiers: (Tier | undefined)[]): RolloutSettings;
}

export interface Preview {
  settings: RolloutSettings;
  members: Member[];
  waves: Wave[];
  missing: Absence[];
}

/** What a deploy would do, from discovery alone. It throws whatever would keep the deploy from starting. */
export function previewDeploy(target: Target, deploy: Deploy): Preview {
  const chosen = target.hostnames.flatMap((hostname) => {
    const facts = target.factsOf(hostname);
    const selfChosen = target.isSelfChosen(hostname);
    const optional = target.isOptional(hostname);
    return facts ? { ...facts, selfChosen, uninvited: selfChosen && target.hasInventory, optional } : [];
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
    if (announced && !reason) return [];
    const excused = offline && !reason && target.isOptional(hostname) ? "optional" : undefined;
    return [excuse({ hostname, reason: reason ?? "did not answer", offline, excused }, settings.skipOffline)];
  });
  const absent = new Set(missing.map(({ hostname }) => hostname));
  const members = chosen.filter(({ hostname }) => !absent.has(hostname));
  return { settings, members, waves: planWaves(members, settings), missing };
}

/**
 * The tiers whose rollout settings apply. A test host must not add its tier's settings to a prod rollout by claiming a
 * label.
 */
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
