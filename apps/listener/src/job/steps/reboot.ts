import { cleanLine, Fault, type RebootMode } from "@homelab-deploy/protocol";
import { capture, describeExit } from "@homelab-deploy/rebuild";
import type { Reboot } from "../../state/formats.ts";
import { sync } from "../../state/stored-file.ts";
import type { JobContext } from "../context.ts";
import type { Outcome } from "../outcome.ts";
import { noReboot } from "../outcome.ts";
import { requireStill } from "./change.ts";
import { unitsInTrouble } from "./record.ts";
import { awaitHealth } from "./verify.ts";

const POLL_MS = 100;

export function needsReboot(mode: RebootMode, { system }: JobContext): boolean {
  const { running, profile } = system.snapshot();
  return mode === "always" || system.rebootRequired() || running !== profile;
}

/** Reboots into the profile. On a real machine this process ends here, and `awaitBoot` runs in the next. */
export async function reboot(timeoutMs: number, context: JobContext): Promise<Outcome> {
  const { system, reporter, settings, env, job } = context;
  const expected = system.snapshot().profile ?? "";
  const plan: Reboot = {
    bootId: system.bootId(),
    expected,
    deadline: Date.now() + timeoutMs,
    excusedUnits: await unitsInTrouble(context),
  };
  if (!reporter.hasRecorded) context.signal.throwIfAborted();
  reporter.emit({ type: "rebooting", reboot: plan });
  reporter.phase("reboot");
  sync(job.dir.events.path);
  await reporter.relayed();

  // The shutdown stops this job, which must not take that for a failure.
  process.on("SIGTERM", () => process.exit(0));
  const asked = await Promise.race([
    capture({ argv: ["/bin/sh", "-c", settings.rebootCommand ?? "false"], env, cwd: "/" }),
    Bun.sleep(timeoutMs),
  ]);
  if (asked && asked.code !== 0 && asked.signal === null) {
    throw new Fault(
      "reboot_failed",
      `The reboot command ${describeExit(asked)}: ${cleanLine(asked.stderr.trim())}`,
      "The new system is in place. Reboot the host by hand.",
    );
  }
  return awaitBoot(plan, context);
}

/** Succeeds once the host has a new boot id, runs the expected system and is healthy. */
export async function awaitBoot(
  { bootId, expected, deadline, excusedUnits }: Reboot,
  context: JobContext,
): Promise<Outcome> {
  const { system, reporter } = context;
  for (; system.bootId() === bootId; await Bun.sleep(POLL_MS)) if (Date.now() > deadline) throw noReboot();
  reporter.emit({ type: "rebooted" });
  const now = system.snapshot();
  if (now.running !== expected) {
    throw new Fault(
      "reboot_failed",
      `The host has rebooted, but runs ${now.running} and not ${expected}.`,
      "Check its bootloader.",
    );
  }
  reporter.phase("verify");
  await awaitHealth(excusedUnits, context, { settle: true });
  requireStill(now, context);
  return { message: `Rebooted into generation ${now.generation}` };
}
