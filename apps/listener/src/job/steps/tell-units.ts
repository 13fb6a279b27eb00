import { capture, readInvocations } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

/** Gives systemctl a verb for some units, and returns whether it has succeeded in time. */
export async function tellUnits(
  verb: string,
  units: string[],
  { env, settings }: JobContext,
  signal: AbortSignal = AbortSignal.timeout(settings.timeoutMs),
): Promise<boolean> {
  const tell = async (names: string[]): Promise<boolean> => {
    const exit = await capture({ argv: ["systemctl", verb, "--", ...names], env, signal }).catch(() => undefined);
    return exit?.code === 0;
  };
  if (units.length <= 1) return units.length === 0 || tell(units);
  const readRuns = async (): Promise<string> => (await readInvocations(units, env).catch(() => [])).join();
  const before = await readRuns();
  if (await tell(units)) return true;
  // Newer systemd refuses the whole list for one unit, such as a missing one. The others must not wait for that.
  if ((await readRuns()) === before) for (const unit of units) await tell([unit]);
  return false;
}
