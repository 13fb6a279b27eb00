import { readUnits, runningUnits, type Snapshot, troubledUnits } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import type { EarlyUnits } from "./early-units.ts";

/** A service that crashes as it starts is "active" for a moment, so the units are looked at twice, this far apart. */
export const SETTLE_MS = 1000;

/** The units before a change, against which they are judged after it. */
export interface Baseline {
  /** In trouble already, and so not the change's fault. */
  excused: string[];
  running: string[];
  /** Their reload has failed in an earlier try of the same system. A switch forgets that, and does not repeat it. */
  toReload?: string[];
}

export async function readBaseline(target: Snapshot, context: JobContext, early?: EarlyUnits): Promise<Baseline> {
  const { reloadFailed, ...baseline } = await readUnitsNow(context, early);
  const { now, past } = context.journal.current();
  if (!past.unsettled.running || target.running !== now.running) return baseline;
  // A second try of a system that was left in place must not excuse the units that it broke in the first.
  const wasExcused = (name: string): boolean => past.excusedUnits.includes(name);
  return {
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
  const baseline = { excused: troubledUnits(first), running: runningUnits(first), reloadFailed };
  if (![...first.values()].some((unit) => unit.restarts > 0 && !unit.failed)) return baseline;
  // A unit that has been restarted may be between two crashes right now.
  await Bun.sleep(SETTLE_MS);
  const second = await readUnits(env);
  const restarted = [...second].filter(([name, unit]) => unit.restarts > (first.get(name)?.restarts ?? Infinity));
  const excused = new Set([...baseline.excused, ...troubledUnits(second), ...restarted.map(([name]) => name)]);
  return { ...baseline, excused: [...excused] };
}
