import { changesRunningSystem, type DeployAction, Fault, messageOf, setsProfile } from "@homelab-deploy/protocol";
import type { Snapshot } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { unstoppable } from "./activate.ts";

/**
 * Gives the host the parts of `wanted` that `action` touches, and deletes the generations in `discard`.
 * It goes on after a failed part, and returns what failed: a full /boot must not keep the network down.
 */
export async function restore(
  wanted: Snapshot,
  action: DeployAction,
  discard: number[],
  context: JobContext,
): Promise<string[]> {
  const problems: string[] = [];
  const attempt = (step: () => Promise<unknown>): Promise<unknown> =>
    step().catch((error: unknown) => problems.push(messageOf(error)));
  const switchTo = async (system: string, how: DeployAction): Promise<void> => {
    const { exit, fault } = await unstoppable(context, (control) => context.rebuild.switchTo(system, how, control));
    // Status 4 leaves the system in place with some unit failed, perhaps the same as ever.
    if (exit.code === 4) context.reporter.warn("some units fail on the restored system: see hd-deploy health");
    else if (fault) throw fault;
  };

  // The boot default comes first, so that a power cut in between ends on the right system.
  if (setsProfile(action)) {
    await attempt(async () => {
      if (!wanted.profile) throw new Fault("rollback_failed", "There was no system profile to go back to.");
      await context.profile.pointAt(wanted.profile, wanted.generation);
      await attempt(() => context.profile.delete(discard));
      await switchTo(wanted.profile, "boot");
    });
  }
  if (changesRunningSystem(action)) {
    await attempt(async () => {
      if (!wanted.running) throw new Fault("rollback_failed", "There was no running system to go back to.");
      await switchTo(wanted.running, "test");
    });
  }
  const now = context.system.snapshot();
  if (now.running !== wanted.running) problems.push(`It runs ${now.running}, not ${wanted.running}.`);
  if (now.profile !== wanted.profile) problems.push(`Its profile is ${now.profile}, not ${wanted.profile}.`);
  return problems;
}
