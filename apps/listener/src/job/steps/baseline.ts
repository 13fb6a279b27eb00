import { readUnits, runningUnits, troubledUnits } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import type { EarlyUnits } from "./early-units.ts";

/** A service that crashes as it starts is "active" for a moment, so the units are looked at twice, this far apart. */
export const SETTLE_MS = 1000;

/** The units before a change, against which they are judged after it. */
export interface Baseline {
  /** In trouble already, and so not the change's fault. */
  excused: string[];
  running: string[];
  /** The services whose count of restarts is from before. A count in any other calls for a longer watch. */
  restarted?: string[];
  /** Their reload has failed on a system that was left in place. A switch forgets that, and does not repeat it. */
  toReload?: string[];
}

export async function readBaseline(context: JobContext, early?: EarlyUnits): Promise<Baseline> {
  const { reloadFailed, ...baseline } = await readUnitsNow(context, early);
  const { past } = context.journal.current();
  if (!past.unsettled.running) return baseline;
  // A system that has failed and was left in place excuses none of the units that it broke.
  const wasExcused = (name: string): boolean => past.excusedUnits.includes(name);
  return {
    ...baseline,
    excused: baseline.excused.filter(wasExcused),
    running: [...new Set([...baseline.running, ...(past.runningUnits ?? [])])],
    toReload: reloadFailed.filter((name) => !wasExcused(name)),
  };
}

async function readUnitsNow(
  { system, env }: JobContext,
  early: EarlyUnits | undefined,
): Promise<Baseline & { reloadFailed: string[] }> {
  if (!system.hasSystemd) return { excused: [], running: [], reloadFailed: [] };
  const first = (await early?.()) ?? (await readUnits(env));
  const reloadFailed = [...first].flatMap(([name, unit]) => (unit.reloadFailed ? name : []));
  const restarted = [...first].flatMap(([name, unit]) => (unit.restarts > 0 ? name : []));
  const baseline = { excused: troubledUnits(first), running: runningUnits(first), restarted, reloadFailed };
  if (![...first.values()].some((unit) => unit.restarts > 0 && !unit.failed)) return baseline;
  // A unit that has been restarted may be between two crashes right now.
  await Bun.sleep(SETTLE_MS);
  const second = await readUnits(env);
  const crashing = [...second].flatMap(([name, unit]) =>
    unit.failed || unit.restarts > (first.get(name)?.restarts ?? Infinity) ? name : [],
  );
  return {
    ...baseline,
    excused: [...new Set([...baseline.excused, ...troubledUnits(second), ...crashing])],
    running: baseline.running.filter((name) => !crashing.includes(name)),
  };
}
