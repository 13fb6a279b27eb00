import { readUnits, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

/** An older reading could excuse a unit that has recovered since. */
const FRESH_MS = 1000;

/** Gives the reading, unless the units have to be read again. */
export type EarlyUnits = () => Promise<Map<string, Unit> | undefined>;

/**
 * Reads the units while git is still being asked, as the baseline of a deploy that may turn out to change nothing. The
 * verdict needs a reading of its own, after the health checks. So does a change's baseline, after the build and the hook.
 */
export function readUnitsEarly({ system, env }: Pick<JobContext, "system" | "env">): EarlyUnits | undefined {
  if (!system.hasSystemd || system.isSwitching()) return undefined;
  const [since, before] = [performance.now(), system.snapshot()];
  // On an error, the caller reads the units again and reports it.
  const reading = readUnits(env).catch(() => undefined);
  return async () => {
    const units = await reading;
    return performance.now() - since < FRESH_MS && Bun.deepEquals(before, system.snapshot()) ? units : undefined;
  };
}
