import type { Finish } from "../../state/journal/entries.ts";
import { baseOf, sameSystems } from "../../state/journal/links.ts";
import { soundSystems, statusOf } from "../../state/journal/system-status.ts";
import { restorationFor } from "../../state/journal/way-back.ts";
import { awaitNoSwitch, endOwnSwitch, isSwitching } from "../activation/control.ts";
import type { JobContext } from "../context.ts";
import { describeSystems, type Outcome, rollbackFailure } from "../outcome.ts";
import { finishChange } from "./finish.ts";
import { restore } from "./restore-links.ts";

/**
 * How long to wait for someone else's switch. Until it ends, the links do not show whether our system is still in
 * place.
 */
const OTHER_SWITCH_MS = 30_000;

/** Takes the host back to where the open change began, and adds how that went to the failure. */
export async function undoChange(
  failed: Outcome,
  context: JobContext,
  cause: Pick<Finish, "interrupted" | "blameless">,
): Promise<Outcome> {
  const { interrupted } = cause;
  const { system, reporter, journal } = context;
  const ending = (verdict: Finish["verdict"], words: string): Outcome => {
    finishChange(verdict, context, cause);
    return { ...failed, message: `${failed.message}\n${words}`, rolled_back: verdict === "undone" };
  };
  // Our own switch can outlive the command that waited for it.
  if (!(await awaitNoSwitch(OTHER_SWITCH_MS, context))) await endOwnSwitch("activation", context);
  const now = journal.observe();
  const saferDefault = findSaferDefault(interrupted, context);
  if (saferDefault) context.job.dir.tryWithRoom(() => journal.append({ type: "default_failed", saferDefault }));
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
    finishChange("failed", context, cause);
    return rollbackFailure(problems, failed);
  }
  if (restoration.overtaken)
    return ending("overtaken", "Someone else has switched this host meanwhile, and their system was left in place.");
  if (needsReboot) {
    const words = "The earlier system is the boot default again, but cannot be activated without a reboot.";
    return { ...ending("failed", words), reboot_required: true };
  }
  const { running, profile } = system.snapshot();
  if (profile === open.target?.profile && running !== profile && open.target.running !== running)
    reporter.warn("the system that was tried is still the boot default, as it was before this job");
  return ending("undone", `Rolled back to ${describeSystems(system.snapshot(), system)}.`);
}

/** Where an earlier `boot` has made the system that just failed the default, it must not stay that. */
function findSaferDefault(interrupted: boolean, { journal, system, job }: JobContext): string | undefined {
  const past = journal.recorded;
  if (!past.open?.target) return undefined;
  const { before, target } = past.open;
  // A switch that refuses to take over from the running system says nothing against booting it. One that hangs does.
  const failed = interrupted ? job.dir.forcedCancel.exists() : system.snapshot().running === target.running;
  if (!failed || target.running === before.running || target.profile !== before.profile) return undefined;
  const sound = soundSystems(past, before, system.generations()).filter((each) => each !== before.profile);
  // A default that was verified before may have failed only because of an outage. So only the system that ran before
  // this job replaces it.
  return statusOf(past, before.profile) === "verified" ? sound.find((each) => each === baseOf(before)) : sound[0];
}
