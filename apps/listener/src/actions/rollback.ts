import {
  changesRunningSystem,
  Fault,
  type RequestOf,
  type RollbackAction,
  setsProfile,
} from "@homelab-deploy/protocol";
import type { Snapshot } from "@homelab-deploy/rebuild";
import { requireLink } from "../job/activation/activation.ts";
import { DirectActivation } from "../job/activation/direct.ts";
import type { JobContext } from "../job/context.ts";
import { describeSystems, failure, type Outcome } from "../job/outcome.ts";
import type { Baseline } from "../job/steps/baseline.ts";
import { change, requireStill } from "../job/steps/change.ts";
import { checkSecrets } from "../job/steps/check-secrets.ts";
import { awaitConfirmation } from "../job/steps/confirm.ts";
import { runPostHook, runPreHook } from "../job/steps/hooks.ts";
import { reactivate, UNITS_FAIL } from "../job/steps/restore-links.ts";
import { findDestination, findJob } from "../job/steps/rollback-target.ts";
import { verify } from "../job/steps/verify.ts";
import { readEnd, writeEnd } from "../state/job-end.ts";
import { baseOf, sameSystems } from "../state/journal/links.ts";
import { hasFailedBoot, statusOf } from "../state/journal/system-status.ts";
import { bestEffort } from "../state/stored-file.ts";

const INSIST = "--to or --job insists on it.";

/** Returns to a generation, or to what the host had before a change. It needs neither git nor a build. */
export async function rollback(request: RequestOf<"rollback" | "revert">, context: JobContext): Promise<Outcome> {
  const { system, journal, reporter } = context;
  const destination = findDestination(request, context);
  reporter.started();
  if ("stay" in destination) {
    const message = `${destination.stay}: the host stays on ${describeSystems(system.snapshot(), system)}`;
    if (request.job) return { message };
    journal.append({ type: "kept", now: journal.observe() });
    return { message: `${message}\nAnother rollback goes back further.` };
  }

  const { target } = destination;
  const named = Boolean(request.job ?? request.generation);
  const outcome = await returnTo(target, request.mode ?? "switch", named, context).catch(failure);
  return runPostHook(request.undo ? settleUndo(request.undo, target, outcome, context) : outcome, context);
}

async function returnTo(target: Snapshot, mode: RollbackAction, named: boolean, context: JobContext): Promise<Outcome> {
  const { hostFile, system, journal, reporter } = context;
  checkSecrets(target, "warn", context);
  const objection = await runPreHook(hostFile.originOf(target.running)?.commit, target.running, context);
  if (objection) reporter.warn(`no hook can stop a rollback, but the pre-deploy hook ${objection}`);

  // After `boot` there is nothing to activate, and after `test` no boot default to restore.
  const { now, past } = journal.current();
  const sameRunning = now.running === target.running && !past.unsettled.running;
  const sameProfile = now.profile === target.profile && now.generation === target.generation && !past.unsettled.profile;
  const action = mode === "switch" ? (sameRunning && "boot") || (sameProfile && "test") || "switch" : mode;
  // A rollback stands even if its health checks fail, unless its target had failed here before and the user did not
  // name it.
  const insists = named || past.unsettled.running || statusOf(past, target.running) !== "failed";
  const refusesDefault =
    !named && setsProfile(action) && statusOf(past, target.profile) === "failed" && now.profile !== target.profile;

  const activation = new DirectActivation(target, context);
  return change({ action, target, activation, isRollback: true }, context, async (baseline) => {
    const how = changesRunningSystem(action) && (await reactivate(target.running, context).catch(asRollbackFault));
    const live = how && how !== "refused";
    if (live) requireLink("switch-to-configuration test", "running", target.running, system.snapshot());
    else if (mode === "test")
      throw new Fault(
        "rollback_failed",
        "That system cannot be activated without a reboot.",
        "Use --action boot, then reboot.",
      );
    // Only a system that has just passed its checks is cleared of an earlier failure.
    if (refusesDefault && !(live && baseOf(journal.observe()) === target.profile))
      throw new Fault("health_check_failed", `Generation ${target.generation} has failed its checks here.`, INSIST);
    const tried = system.snapshot();
    const healthFailure = live ? await findHealthFailure(baseline, insists, context) : undefined;
    requireStill(tried, context);
    if (setsProfile(action)) await activation.commit().catch(asRollbackFault);

    const after = system.snapshot();
    if (how === "units failed") reporter.warn(UNITS_FAIL);
    if (hasFailedBoot(past, after.profile))
      reporter.warn(`generation ${after.generation} is the boot default, and came up ill when it last booted here`);
    if (mode === "switch" && live && after.profile === baseOf(now)) warnOfDefaultLeft(context);
    if (healthFailure) {
      const stays =
        "The host stays where this rollback has put it. Another one would return it to what it had just now.";
      return { error: healthFailure.code, message: `${healthFailure.message}\n${stays}`, phase: "verify" };
    }
    if (action === "boot" && after.running === target.running && after.running !== after.profile)
      return {
        message: `Generation ${after.generation} is the boot default again. The running system was there before that change, and stays.`,
      };
    if (after.running === target.running) return { message: `Back on ${describeSystems(after, system)}` };
    const why = mode === "boot" ? "" : " It cannot take over from the running system.";
    return {
      message: `The next boot starts generation ${after.generation}.${why} Reboot the host to finish.`,
      reboot_required: true,
    };
  });
}

/** The system that was rolled back had become the boot default before it ran, by `boot` or a failed switch. */
function warnOfDefaultLeft({ system, journal, reporter }: JobContext): void {
  const now = journal.observe();
  if (baseOf(now) === now.profile) return;
  const own = system.generationOf(baseOf(now));
  const remedy = own ? `. rollback --to ${own.number} makes the running one the default` : "";
  reporter.warn(`the next boot still starts the system that was rolled back${remedy}`);
}

/** Returns a failed health check if the rollback is to stand all the same. Being locked out always throws. */
async function findHealthFailure(
  baseline: Baseline,
  insists: boolean,
  context: JobContext,
): Promise<Fault | undefined> {
  try {
    await verify(baseline, context);
    return undefined;
  } catch (error) {
    if (!(error instanceof Fault) || error.code !== "health_check_failed") throw error;
    if (!insists) throw new Fault(error.code, error.message, `That system had failed here before. ${INSIST}`);
    await awaitConfirmation(context);
    return error;
  }
}

function asRollbackFault(error: unknown): never {
  throw new Fault("rollback_failed", failure(error).message);
}

/**
 * Ends a rollout's undo. It succeeds only if the host is back on its earlier system, and then marks the undone job as
 * rolled back.
 */
function settleUndo(id: string, target: Snapshot, outcome: Outcome, context: JobContext): Outcome {
  const now = context.system.snapshot();
  if (!sameSystems(now, target) || outcome.rolled_back)
    return { ...outcome, error: outcome.error ?? "rollback_failed" };
  const job = findJob(id, context);
  const reply = readEnd(job, context.journal)?.reply;
  if (!reply) return outcome;
  const undone = {
    status: "failed",
    error: reply.error ?? "rollout_stopped",
    message: `${reply.message}\nIts rollout was stopped, and job ${context.job.record.id} rolled it back.`,
    rolled_back: true,
    changed: false,
    system: now.running,
    generation: now.generation,
  } as const;
  bestEffort(() => writeEnd(job, { ...reply, ...undone }, context.journal));
  return outcome;
}
