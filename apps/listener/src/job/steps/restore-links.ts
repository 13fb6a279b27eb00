import { messageOf } from "@homelab-deploy/protocol";
import { type CommandResult, SWITCH_EXIT } from "@homelab-deploy/rebuild";
import type { Restoration } from "../../state/journal/way-back.ts";
import { switchTo } from "../activation/control.ts";
import type { JobContext } from "../context.ts";

export const UNITS_FAIL = "some units fail on the restored system: see hd-deploy health";

export interface Restored {
  problems: string[];
  /** The running system is as it was, because the wanted one cannot take over from it. */
  needsReboot: boolean;
}

/**
 * Puts links back, and deletes the failed system's generation if it is above `newest`.
 * It goes on after a failed part: a full /boot must not keep the network down.
 */
export async function restore(
  { running, profile }: Restoration,
  newest: number,
  context: JobContext,
): Promise<Restored> {
  const { system } = context;
  const restored: Restored = { problems: [], needsReboot: false };
  const attempt = (step: () => Promise<unknown>): Promise<unknown> =>
    step().catch((error: unknown) => restored.problems.push(messageOf(error)));

  // The boot default comes first, so that a power cut in between ends on the right system.
  if (profile) {
    await attempt(async () => {
      if (profile.system)
        await context.profile.pointAt(
          profile.system,
          profile.generation ?? system.generationOf(profile.system)?.number ?? null,
        );
      const made = system.generations().filter((each) => each.number > newest && each.system !== profile.system);
      await attempt(() => context.profile.delete(made.map(({ number }) => number)));
      const { fault } = await switchTo(profile.system, "boot", context);
      if (fault) throw fault;
    });
  }
  if (running !== undefined) {
    await attempt(async () => {
      const how = await reactivate(running, context);
      restored.needsReboot = how === "refused";
      if (how === "units failed") context.reporter.warn(UNITS_FAIL);
    });
  }
  const now = system.snapshot();
  if (running !== undefined && !restored.needsReboot && now.running !== running)
    restored.problems.push(`It runs ${now.running}, not ${running}.`);
  if (profile && now.profile !== profile.system)
    restored.problems.push(`Its profile is ${now.profile}, not ${profile.system}.`);
  return restored;
}

/** Activates a system that has run before. It is `refused`, with nothing changed, if only a reboot can bring it back. */
export async function reactivate(
  system: string | null,
  context: JobContext,
): Promise<"done" | "units failed" | "refused"> {
  const activation = context.system.activationId();
  const { exit, fault }: CommandResult = await switchTo(system, "test", context);
  const untouched = context.system.activationId() === activation && context.system.snapshot().running !== system;
  // `test` installs no bootloader, so its status 1 comes from a check that refuses to switch a running system.
  if (untouched && (exit.code === SWITCH_EXIT.needsReboot || exit.code === SWITCH_EXIT.refused)) return "refused";
  // The system is in place, with some unit failed, perhaps the same as ever.
  if (exit.code === SWITCH_EXIT.unitsFailed) return "units failed";
  if (fault) throw fault;
  return "done";
}
