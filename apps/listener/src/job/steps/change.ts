// The frame around every change to a host: it is in the journal before it begins, and is undone if it fails.
import { changesRunningSystem, type DeployAction, Fault, setsProfile } from "@homelab-deploy/protocol";
import { realPath, type Snapshot } from "@homelab-deploy/rebuild";
import type { Finish } from "../../state/journal/entries.ts";
import { baseOf, sameSystems } from "../../state/journal/past.ts";
import { provenSystems, restorationFor } from "../../state/journal/way-back.ts";
import { bestEffort, sync } from "../../state/stored-file.ts";
import { type Activation, SwitchLocked } from "../activation/activation.ts";
import { awaitRest, endOwnSwitch, isSwitching } from "../activation/control.ts";
import type { JobContext } from "../context.ts";
import { ActivationFault, describeSystems, failure, type Outcome, rollbackFailure } from "../outcome.ts";
import { type Baseline, readBaseline } from "./baseline.ts";
import { restore } from "./restore.ts";
import { secureCurrent } from "./roots.ts";

/** Time for an activation and its rollback, on top of the checks' own. */
const SWITCHING_MS = 60_000;
/** Only when someone else's switch has ended do the links tell whether ours is still there. */
const OTHER_SWITCH_MS = 30_000;

export interface Intent {
  action: DeployAction;
  target: Snapshot;
  activation: Activation;
  isRollback?: boolean;
}

/** Does `work`, and undoes it if it throws. An outcome that it returns stands, even a failed one. */
export async function change(
  intent: Intent,
  context: JobContext,
  work: (baseline: Baseline) => Promise<Outcome>,
): Promise<Outcome> {
  const baseline = await begin(intent, context);
  try {
    const outcome = await work(baseline);
    finishChange(outcome.error ? "failed" : "succeeded", context);
    return outcome;
  } catch (error) {
    const failed = {
      ...failure(error),
      phase: error instanceof ActivationFault ? "activate" : context.reporter.progress.phase,
    };
    if (error instanceof SwitchLocked) finishChange("overtaken", context);
    else if (context.rollsBack) return undoChange(failed, context, false);
    else {
      finishChange("failed", context, { runningUnits: baseline.running });
      const spared = setsProfile(intent.action) && !intent.activation.commitsEarly && failed.phase !== "commit";
      failed.message += `\nThe host was not rolled back.${spared ? " Its boot default is still the earlier one." : ""}`;
    }
    return failed;
  }
}

/** Takes the host back to where the open change began, and adds how that went to the failure. */
export async function undoChange(failed: Outcome, context: JobContext, interrupted: boolean): Promise<Outcome> {
  const { system, reporter, journal } = context;
  const ending = (verdict: Finish["verdict"], words: string): Outcome => {
    finishChange(verdict, context, { interrupted });
    return { ...failed, message: `${failed.message}\n${words}`, rolled_back: verdict === "undone" };
  };
  // Our own switch can outlive the command that waited for it.
  if (!(await awaitRest(OTHER_SWITCH_MS, context))) await endOwnSwitch("activation", context);
  const now = journal.observe();
  const saferDefault = interrupted ? undefined : findSaferDefault(context);
  if (saferDefault)
    bestEffort(() => context.job.dir.withRoom(() => journal.append({ type: "default_failed", saferDefault })));
  const { open } = journal.recorded;
  if (!open) return failed;
  const restoration = restorationFor(open, now);
  if (await isSwitching(context)) {
    // The profile needs no lock, and must not be left on a system that is not verified.
    const { system: earlier, generation = null } = restoration.profile ?? {};
    if (earlier) await context.profile.pointAt(earlier, generation);
    return ending(
      "failed",
      "Someone else is switching this host, so it was not rolled back. Check it once they are done.",
    );
  }
  const unmoved = open.target?.running === open.before.running && sameSystems(now, open.before);
  if (unmoved && !interrupted)
    return ending("failed", "The host had this very system before, so there is nothing to roll back to.");

  reporter.phase("rollback");
  const { problems, needsReboot } = await restore(restoration, open.before.newest, context);
  if (problems.length > 0) {
    finishChange("failed", context, { interrupted });
    return rollbackFailure(problems, failed);
  }
  if (restoration.overtaken)
    return ending("overtaken", "Someone else has switched this host meanwhile, and their system was left in place.");
  if (needsReboot) {
    const words = "The earlier system is the boot default again, but cannot be activated without a reboot.";
    return { ...ending("failed", words), reboot_required: true };
  }
  return ending("undone", `Rolled back to ${describeSystems(system.snapshot(), system)}.`);
}

/** If this cannot be written, the change later counts as failed, which errs on the safe side. */
export function finishChange(
  verdict: Finish["verdict"],
  { job, journal }: JobContext,
  more: Partial<Pick<Finish, "interrupted" | "runningUnits">> = {},
): void {
  const entry = {
    type: "finish",
    job: job.record.id,
    verdict,
    interrupted: false,
    ...more,
    now: journal.observe(),
  } as const;
  bestEffort(() => job.dir.withRoom(() => journal.append(entry)));
}

/** Checks and hooks take time, in which someone else may switch. */
export function requireStill(expected: Snapshot, { system }: JobContext): void {
  const now = system.snapshot();
  if (sameSystems(now, expected)) return;
  throw new Fault(
    "not_activated",
    `The host was switched to ${now.running === expected.running ? now.profile : now.running} before this job had ended.`,
  );
}

/** The last step that changes nothing: it notes the way back, and secures it. */
async function begin(
  { action, target, activation, isRollback = false }: Intent,
  context: JobContext,
): Promise<Baseline> {
  const { system, journal, reporter, settings, job } = context;
  const [baseline] = await Promise.all([readBaseline(target, context), secureCurrent(context)]);
  if (await isSwitching(context)) {
    throw new Fault(
      "already_running",
      "Someone else is switching this host, so nothing was touched.",
      "Try again when they are done.",
    );
  }
  context.signal.throwIfAborted();

  const before = journal.observe();
  const running = changesRunningSystem(action) ? target.running : before.running;
  const opened = {
    job: job.record.id,
    action,
    before,
    target: activation.exact ? { running, profile: target.profile, generation: target.generation } : null,
    isRollback,
    excusedUnits: baseline.excused,
    committing: activation.commitsEarly && setsProfile(action),
  };
  // After a power cut, the next process needs the job's settings as much as the journal.
  for (const path of [job.dir.claimed.path, job.dir.path, `${job.dir.path}/..`]) sync(path);
  journal.append({ type: "begin", change: opened });
  const patienceMs = context.rollsBack ? settings.healthTimeoutMs + settings.confirmTimeoutMs + SWITCHING_MS : 0;
  reporter.emit({ type: "recorded", before: system.snapshot(), patienceMs });
  reporter.phase("activate");
  bestEffort(() => sync(job.dir.events.path));
  await reporter.relayed();
  return baseline;
}

/** Where an earlier `boot` has made the system that just failed the default, it must not stay that. */
function findSaferDefault({ journal, system }: JobContext): string | undefined {
  const past = journal.recorded;
  if (!past.open?.target) return undefined;
  const { before, target } = past.open;
  const failedLive = target.running !== before.running && system.snapshot().running === target.running;
  if (!failedLive || target.profile !== before.profile) return undefined;
  const proven = provenSystems(past, before);
  if (proven.includes(before.profile ?? "")) return undefined;
  // Without a past, as on the first deploy, the running system is the best evidence.
  const known = past.moves.length > 0 ? proven : [baseOf(before) ?? ""];
  return known.find((each) => realPath(each));
}
