import { endTree } from "@homelab-deploy/rebuild";
import { awaitOwnSwitch, endOwnSwitch } from "./activation/control.ts";
import type { JobContext } from "./context.ts";
import { failure, interruption, type Outcome, rollbackFailure } from "./outcome.ts";
import { finishChange } from "./steps/finish.ts";
import { runPostHook } from "./steps/hooks.ts";
import { awaitBoot, goBack } from "./steps/reboot.ts";
import { undoChange } from "./steps/undo-change.ts";

/** A switch that has lost its job may finish first. One that needs longer may be why the job was killed. */
const ORPHAN_GRACE_MS = 20_000;
/** Whatever kills the job again and again must not keep the host busy for ever. Two of these may go to reboots. */
const MAX_RESUMPTIONS = 4;

/** Whether the host would be left unverified if this job ended now. */
export function hasUnfinishedWork({ journal, job, reporter }: JobContext): boolean {
  return reporter.progress.reboot !== undefined || journal.recorded.open?.job === job.record.id;
}

/** Carries on for a process of this job that has died. */
export async function resume(context: JobContext): Promise<Outcome> {
  const { reporter, job, settings } = context;
  reporter.emit({ type: "resumed" });
  const { reboot, booted, phase, resumptions } = reporter.progress;
  if (reboot && (!booted || reboot.cause)) return runPostHook(await awaitBoot(reboot, context).catch(failure), context);

  const forced = job.dir.forcedCancel.exists();
  const failed = { ...failure(interruption(phase, forced)), phase };
  void endTree(context.harmlessTree);
  if (!forced) await awaitOwnSwitch(Math.min(ORPHAN_GRACE_MS, settings.timeoutMs), context);
  await endOwnSwitch("activation", context);

  if (resumptions > MAX_RESUMPTIONS) {
    finishChange("failed", context, { interrupted: true });
    return rollbackFailure([`It was cut short ${MAX_RESUMPTIONS} times.`], failed);
  }
  if (reboot) return goBack(reboot, failed, context);
  if (context.rollsBack || forced) return undoChange(failed, context, { interrupted: true });
  finishChange("failed", context, { interrupted: true });
  const remedy = "The host was not rolled back, and is not verified. Deploy again, or run hd-deploy rollback.";
  return { ...failed, message: `${failed.message}\n${remedy}` };
}
