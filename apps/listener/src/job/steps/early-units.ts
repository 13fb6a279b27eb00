import { readUnits, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

/** An older reading is not used: the answer must tell how the host is now. */
const FRESH_MS = 1000;

/** Gives the reading, unless the units have to be read again. */
export type EarlyUnits = () => Promise<Map<string, Unit> | undefined>;

/**
 * Reads the units while git is still being asked, for a deploy that may turn out to change nothing. The two take about
 * equally long. A change never uses this reading, because its baseline has to come after the build and the hook.
 */
export function readUnitsEarly({ system, env }: Pick<JobContext, "system" | "env">): EarlyUnits | undefined {
  if (!system.hasSystemd || system.isSwitching()) return undefined;
  const [since, before] = [performance.now(), system.snapshot()];
  // A failure shows when they are read again.
  const reading = readUnits(env).catch(() => undefined);
  return async () => {
    const units = await reading;
    return performance.now() - since < FRESH_MS && Bun.deepEquals(before, system.snapshot()) ? units : undefined;
  };
}
