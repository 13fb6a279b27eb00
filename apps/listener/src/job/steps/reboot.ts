import { cleanLine, Fault, type RebootMode } from "@homelab-deploy/protocol";
import { capture, describeExit } from "@homelab-deploy/rebuild";
import type { Reboot } from "../../state/formats.ts";
import { sync } from "../../state/stored-file.ts";
import type { Host } from "../host.ts";
import type { Outcome } from "../outcome.ts";
import { noReboot } from "../outcome.ts";
import { requireStill } from "./change.ts";
import { unitsInTrouble } from "./record.ts";
import { awaitHealth } from "./verify.ts";

const POLL_MS = 100;

export function needsReboot(mode: RebootMode, { system }: Host): boolean {
  const { running, profile } = system.snapshot();
  return mode === "always" || system.rebootRequired() || running !== profile;
}

/** Reboots into the profile. On a real machine this process ends here, and `awaitBoot` runs in the next. */
export async function reboot(timeoutMs: number, host: Host): Promise<Outcome> {
  const { system, reporter, settings, env, job } = host;
  const expected = system.snapshot().profile ?? "";
  const plan: Reboot = {
    bootId: system.bootId(),
    expected,
    deadline: Date.now() + timeoutMs,
    excusedUnits: await unitsInTrouble(host),
  };
  if (!reporter.hasRecorded) host.signal.throwIfAborted();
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
  return awaitBoot(plan, host);
}

/** Succeeds once the host has a new boot id, runs the expected system and is healthy. */
export async function awaitBoot({ bootId, expected, deadline, excusedUnits }: Reboot, host: Host): Promise<Outcome> {
  const { system, reporter } = host;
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
  await awaitHealth(excusedUnits, host, { settle: true });
  requireStill(now, host);
  return { message: `Rebooted into generation ${now.generation}` };
}
