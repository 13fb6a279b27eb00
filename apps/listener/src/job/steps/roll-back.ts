import type { DeployAction } from "@homelab-deploy/protocol";
import { isImpure, lostSwitchLock, specialisationsOf } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import type { Outcome } from "../outcome.ts";
import type { Before } from "./record.ts";
import { restore } from "./restore.ts";

/** A change that has gone wrong. */
export interface Setback {
  action: DeployAction;
  /** The systems that the change may have put in place. */
  targets: string[];
  before: Before;
  failed: Outcome;
}

/** Takes the host back to what was recorded, and adds how that went to the failure. */
export async function rollBack({ action, targets, before, failed }: Setback, context: JobContext): Promise<Outcome> {
  const { system, reporter } = context;
  const outcome = { ...failed, phase: reporter.currentPhase };
  const saying = (words: string): Outcome => ({ ...outcome, message: `${failed.message}\n${words}` });
  const now = system.snapshot();
  const ours = new Set([before.running, before.profile, ...targets, ...targets.flatMap(specialisationsOf)]);
  const foreign = !isImpure(context.settings.rebuildArgs) && !(ours.has(now.running) && ours.has(now.profile));
  if (foreign || system.isSwitching() || lostSwitchLock(failed.message)) {
    const moved =
      now.profile !== before.profile && ours.has(now.profile)
        ? " The profile is on this deploy's system: check it once they are done."
        : "";
    return saying(`Someone else is switching this host, so it was not rolled back.${moved}`);
  }
  if (targets.every((target) => target === before.running) && now.profile === before.profile) {
    return saying("The host had this very system before, so there is nothing to roll back to.");
  }

  reporter.phase("rollback");
  const created = system.generations().filter(({ number }) => !before.generations.includes(number));
  // An earlier `boot` has made the system that just failed the default, and it must not stay that.
  const disgraced =
    now.running === before.profile &&
    before.running !== before.profile &&
    targets.length === 1 &&
    targets[0] === before.profile;
  const generation = system.generations().findLast((each) => each.system === before.running)?.number ?? null;
  const wanted = disgraced ? { running: before.running, profile: before.running, generation } : before;
  const problems = await restore(
    wanted,
    disgraced ? "switch" : action,
    created.map(({ number }) => number),
    context,
  );
  if (problems.length === 0) {
    const { generation, running, profile } = system.snapshot();
    return {
      ...saying(
        `Rolled back to ${running === profile ? `generation ${generation}` : "the earlier system and boot default"}.`,
      ),
      rolled_back: true,
    };
  }
  const message = [
    "THE ROLLBACK FAILED, and the host needs you.",
    ...problems,
    `It was rolling back from ${failed.error}:`,
    failed.message,
  ];
  return { error: "rollback_failed", message: message.join("\n") };
}
