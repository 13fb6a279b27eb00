import { sync } from "@homelab-deploy/files";
import { cleanLine, Fault, MAX_REQUESTED_TIMEOUT_MS, type RebootMode } from "@homelab-deploy/protocol";
import { capture, describeExit, isBooting } from "@homelab-deploy/rebuild";
import type { Reboot } from "../../state/formats.ts";
import type { Observation } from "../../state/journal/entries.ts";
import { baseOf } from "../../state/journal/links.ts";
import { hasFailedBoot, soundSystems, statusOf } from "../../state/journal/system-status.ts";
import { bestEffort } from "../../state/stored-file.ts";
import type { JobContext } from "../context.ts";
import { failure, inPlace, noReboot, type Outcome, rollbackFailure } from "../outcome.ts";
import { readBaseline } from "./baseline.ts";
import { requireStill } from "./change.ts";
import { finishChange } from "./finish.ts";
import { restore } from "./restore-links.ts";
import { verify } from "./verify.ts";

const POLL_MS = 100;
const BOOT_POLL_MS = 500;
const USUAL_REBOOT_MS = 10 * 60_000;

export function needsReboot(mode: RebootMode, { system, journal }: JobContext): boolean {
  const { now, past } = journal.current();
  return (
    mode === "always" || system.rebootRequired() || baseOf(now) !== now.profile || hasFailedBoot(past, now.profile)
  );
}

/** Reboots into the profile, and back into what the host had at `before` if that fails its checks. */
export async function reboot(before: Observation, context: JobContext): Promise<Outcome> {
  const { system, reporter } = context;
  const now = system.snapshot();
  const { excused, running } = await readBaseline(context);
  const again = system.booted() === now.profile && baseOf(before) === now.profile;
  const fallback = again || !context.rollsBack ? undefined : findFallback(before, context);
  if (!reporter.progress.before) {
    context.signal.throwIfAborted();
    reporter.emit({ type: "recorded", before: now, patienceMs: 0 });
  }
  const expected = now.profile ?? "";
  return rebootInto({ expected, excusedUnits: excused, runningUnits: running, fallback, again }, context);
}

/** Succeeds once the host has a new boot id, runs the expected system and is verified. */
export async function awaitBoot(plan: Reboot, context: JobContext): Promise<Outcome> {
  const { system, reporter, journal, job } = context;
  for (; system.bootId() === plan.bootId; await Bun.sleep(POLL_MS))
    if (Date.now() > plan.deadline) throw noReboot(plan);
  reporter.emit({ type: "rebooted" });
  bestEffort(() => sync(job.dir.events.path));
  const now = journal.observe();
  if (plan.cause) return judged(cameBack(plan, plan.cause, now), context);

  try {
    if (baseOf(now) !== plan.expected) {
      const what = `The host has rebooted, but runs ${now.running} and not ${plan.expected}.`;
      throw new Fault("reboot_failed", what, "Check its bootloader.");
    }
    await awaitStartup(plan, context);
    await verify({ excused: plan.excusedUnits, running: plan.runningUnits ?? [] }, context);
    requireStill(now, context);
  } catch (error) {
    return goBack(plan, { ...failure(error), phase: reporter.progress.phase }, context);
  }
  finishChange("succeeded", context);
  return judged({ message: `Rebooted into generation ${now.generation}` }, context);
}

/** Makes the earlier system the boot default again, and reboots into it. That reboot has no way back of its own. */
export async function goBack(plan: Reboot, failed: Outcome, context: JobContext): Promise<Outcome> {
  const { journal, reporter } = context;
  const now = journal.observe();
  // A job of an old release has chosen no fallback, and has not looked at what runs.
  const ranBefore = !plan.runningUnits && context.rollsBack ? reporter.progress.before?.running : undefined;
  const { expected, fallback = ranBefore === expected ? undefined : ranBefore } = plan;
  const ours = [expected, fallback].includes(now.profile ?? "") && [expected, fallback].includes(baseOf(now) ?? "");
  if (!fallback || !ours) {
    finishChange(ours ? "failed" : "overtaken", context, { interrupted: plan.again ?? false });
    return judged({ ...failed, message: `${failed.message}\nThe host was not rolled back.` }, context);
  }

  reporter.phase("rollback");
  const newest = journal.recorded.moves.find(({ job }) => job === context.job.record.id)?.from.newest ?? Infinity;
  const { problems } = await restore(
    { profile: { system: fallback, generation: null }, overtaken: false },
    newest,
    context,
  );
  finishChange(problems.length > 0 ? "failed" : "undone", context);
  if (problems.length > 0) return judged(rollbackFailure(problems, failed), context);

  const earlier = journal.recorded.moves.at(-1)?.job === context.job.record.id;
  const why = earlier ? "\nThe system from just before this job is less sure to work, so an earlier one is used." : "";
  const cause = { error: failed.error ?? "reboot_failed", message: `${failed.message}${why}` };
  const back = { expected: fallback, excusedUnits: [], cause };
  return baseOf(now) === fallback
    ? judged(cameBack(back, cause, journal.observe()), context)
    : rebootInto(back, context);
}

/** On a real machine this process ends here, and `awaitBoot` runs in the next. */
async function rebootInto(wanted: Omit<Reboot, "bootId" | "deadline">, context: JobContext): Promise<Outcome> {
  const { system, reporter, settings, env, job } = context;
  const asked = "reboot_timeout_ms" in job.record.request ? job.record.request.reboot_timeout_ms : undefined;
  const timeoutMs = Math.min(asked ?? USUAL_REBOOT_MS, MAX_REQUESTED_TIMEOUT_MS);
  const plan: Reboot = { ...wanted, bootId: system.bootId(), deadline: Date.now() + timeoutMs };
  reporter.emit({ type: "rebooting", reboot: plan });
  reporter.phase("reboot");
  sync(job.dir.events.path);
  await reporter.relayed();

  const command = capture({ argv: ["/bin/sh", "-c", settings.rebootCommand ?? "false"], env, cwd: "/" });
  const done = await Promise.race([command, Bun.sleep(timeoutMs)]);
  if (done && done.code !== 0 && done.signal === null) {
    const said = cleanLine(done.stderr.trim());
    const what = `The reboot command ${describeExit(done)}${said ? `: ${said}` : "."}`;
    throw new Fault(
      "reboot_failed",
      plan.cause ? `${plan.cause.message}\n${what}` : what,
      `${inPlace(plan.cause)} Reboot the host by hand.`,
    );
  }
  return awaitBoot(plan, context);
}

/** There is only one try, so a system on the kernel that is known to boot comes first. */
function findFallback(before: Observation, { journal, system }: JobContext): string | undefined {
  const [{ profile }, booted] = [system.snapshot(), system.booted()];
  const past = journal.recorded;
  const sound = soundSystems(past, before, system.generations(), [booted]).filter((each) => each !== profile);
  // What the host had is still likelier to work than what has just failed.
  const had = baseOf(before);
  const lastResort = had && had !== profile && statusOf(past, had) !== "left" ? had : undefined;
  return sound.find((each) => !system.rebootRequired(each)) ?? sound[0] ?? lastResort;
}

/** The listener starts long before the slowest unit has. */
async function awaitStartup({ deadline }: Reboot, { system, settings, env }: JobContext): Promise<void> {
  const limit = Math.max(deadline, Date.now() + settings.healthTimeoutMs);
  for (; system.hasSystemd && (await isBooting(env)); await Bun.sleep(BOOT_POLL_MS)) {
    if (Date.now() < limit) continue;
    throw new Fault(
      "health_check_failed",
      "systemd has not finished booting within the --reboot-timeout: a unit is still starting.",
      "If this host always takes that long, raise it.",
    );
  }
}

function cameBack({ expected }: Pick<Reboot, "expected">, cause: Outcome, now: Observation): Outcome {
  if (baseOf(now) !== expected)
    return rollbackFailure([`It has rebooted into ${now.running}, not ${expected}.`], cause);
  const message = `After the reboot: ${cause.message}\nRolled back to generation ${now.generation}, which it has booted.`;
  return { ...cause, message, phase: "verify", rolled_back: true };
}

function judged(outcome: Outcome, { reporter, job }: JobContext): Outcome {
  reporter.emit({ type: "reboot_judged" });
  bestEffort(() => sync(job.dir.events.path));
  return outcome;
}
