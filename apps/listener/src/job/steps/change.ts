// The frame around every change to a host: it is in the journal before it begins, and is undone if it fails.

import { sync } from "@homelab-deploy/files";
import { changesRunningSystem, type DeployAction, Fault, setsProfile } from "@homelab-deploy/protocol";
import { readUnits, type Snapshot } from "@homelab-deploy/rebuild";
import { sameSystems } from "../../state/journal/links.ts";
import { bestEffort } from "../../state/stored-file.ts";
import { type Activation, SwitchLocked, SwitchRefused } from "../activation/activation.ts";
import { isSwitching } from "../activation/control.ts";
import type { JobContext } from "../context.ts";
import { ActivationFault, failure, type Outcome } from "../outcome.ts";
import { type Baseline, readBaseline } from "./baseline.ts";
import { finishChange } from "./finish.ts";
import { secureCurrent } from "./roots.ts";
import { undoChange } from "./undo-change.ts";

/** Time for an activation and its rollback, on top of the checks' own. */
const SWITCHING_MS = 60_000;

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
    const blameless = error instanceof SwitchRefused || failed.phase === "commit";
    if (error instanceof SwitchLocked) finishChange("overtaken", context);
    else if (context.rollsBack) {
      const undone = await undoChange(failed, context, { interrupted: false, blameless });
      if (undone.rolled_back) await warnOfLeftDown(baseline, context).catch(() => {});
      return undone;
    } else {
      finishChange("failed", context, { blameless, runningUnits: baseline.running });
      const spared = setsProfile(intent.action) && !intent.activation.commitsEarly && failed.phase !== "commit";
      failed.message += `\nThe host was not rolled back.${spared ? " Its boot default is still the earlier one." : ""}`;
    }
    return failed;
  }
}

/** A switch starts only what a target wants. Starting the others could repeat a one-off task, so that is the admin's. */
async function warnOfLeftDown({ running }: Baseline, { system, env, reporter }: JobContext): Promise<void> {
  if (!system.hasSystemd) return;
  const units = await readUnits(env, running);
  for (const name of running.filter((each) => each.endsWith(".service"))) {
    const unit = units.get(name);
    if (unit && !unit.active && !unit.starting && !unit.failed && !unit.idle)
      reporter.warn(`${name} ran before this job, and is not running now`);
  }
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
  const [baseline] = await Promise.all([readBaseline(context), secureCurrent(context)]);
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
