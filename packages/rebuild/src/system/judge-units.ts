import type { Finding } from "@homelab-deploy/protocol";
import { matchesUnit } from "./unit-log.ts";
import type { Unit } from "./units.ts";

/** These often fail in a sound switch, and take nothing down with them. */
const IGNORED_BY_DEFAULT = ["*-wait-online.service", "*-wait-online@*.service"];
/** Devices, scopes and slices come and go by themselves, and a target only groups other units. */
const RUNS_SOMETHING = /\.(service|socket|timer|path|mount|automount|swap)$/;

type Units = Map<string, Unit>;

export interface UnitRules {
  /** The units that were running before the change. */
  running?: string[] | undefined;
  /** Globs of units whose trouble is only a warning. */
  ignored?: string[] | undefined;
}

/**
 * Judges the units. Those in `excused` were in trouble already, and earn a warning.
 * A restart since `earlier` counts as a failure, because a unit that crashes again and again is mostly "active".
 */
export function judgeUnits(
  units: Units,
  required: string[],
  excused: string[],
  earlier?: Map<string, Pick<Unit, "restarts">>,
  { running = [], ignored = [] }: UnitRules = {},
): Finding[] {
  const findings = required.map((name): Finding => {
    const active = (units.get(name) ?? units.get(`${name}.service`))?.active;
    return { topic: name, level: active ? "ok" : "error", message: active ? "is active" : "is not active" };
  });
  const [ranBefore, globs] = [new Set(running), [...IGNORED_BY_DEFAULT, ...ignored]];

  for (const [topic, unit] of units) {
    const { names = [topic] } = unit;
    if (topic !== names[0]) continue;
    const ran = names.some((name) => ranBefore.has(name));
    const restarted = unit.restarts > (earlier?.get(topic)?.restarts ?? Infinity);
    const trouble = troubleOf(topic, units, ran) ?? (restarted ? "keeps restarting" : undefined);
    // One that was in trouble and ran all the same is not excused for going down.
    const isExcused = names.some((name) => excused.includes(name)) && !(ran && (!unit.active || restarted));
    const warn = (message: string): unknown => findings.push({ topic, level: "warning", message });
    if (!trouble) {
      const remark = remarkOn(unit, units, ran);
      if (remark) warn(remark);
    } else if (isExcused) warn("had failed before, and still fails");
    else if (unit.transient || names.some((name) => matchesUnit(name, globs))) warn(`${trouble}, and is ignored`);
    else findings.push({ topic, level: "error", message: trouble });
  }
  return findings;
}

/** The units that have failed, or cannot start because another has. */
export function troubledUnits(units: Units, running: string[] = []): string[] {
  const ranBefore = new Set(running);
  return [...units.keys()].filter((name) => troubleOf(name, units, ranBefore.has(name)));
}

export function runningUnits(units: Units): string[] {
  return [...units].flatMap(([name, unit]) =>
    unit.active && !unit.transient && RUNS_SOMETHING.test(name) ? name : [],
  );
}

function troubleOf(name: string, units: Units, ranBefore: boolean): string | undefined {
  const unit = units.get(name);
  if (unit?.failed) return "has failed";
  if (unit?.reloadFailed) return "has failed to reload";
  if (unit?.starting && unit.restarts > 0) return "has failed to start, and is trying again";
  if (!unit || unit.idle === "unloaded" || unit.idle === "condition") return undefined;
  const runsSomething = RUNS_SOMETHING.test(name);
  if (!runsSomething && !unit.enabled) return undefined;
  if (unit.active) return name.endsWith(".service") ? troubleAtNextStart(unit, units) : undefined;
  const isActive = (other: string): boolean => Boolean(units.get(other)?.active);
  const wanted = unit.wantedBy?.some(isActive);
  if (unit.invalid && (wanted || unit.triggeredBy?.some(isActive)))
    return "cannot start, because its unit file is invalid";
  const cause = wanted || ranBefore ? failedRequirement(name, units, new Set()) : undefined;
  if (cause) return `cannot start, because ${cause}`;
  if (!wanted || rivalOf(unit, units)) return undefined;
  if (unit.enabled && unit.neverStarted) return "is wanted, and was never started";
  return runsSomething && ranBefore && !unit.idle ? "ran before, and is now down" : undefined;
}

/** Why a unit is down, where the configuration asks for that but the admin may not have meant it. */
function remarkOn(unit: Unit, units: Units, ranBefore: boolean): string | undefined {
  const trigger = unit.triggeredBy?.find((other) => units.get(other)?.active);
  if (trigger && unit.idle === "unloaded") return `is missing or masked, so ${trigger} does nothing`;
  if (!ranBefore || unit.active) return undefined;
  if (unit.idle === "condition") return "ran before, and a condition now skips it";
  const rival = rivalOf(unit, units);
  return rival && `ran before, and now conflicts with ${rival}`;
}

/** The active unit that keeps this one down, as a display manager does a getty. */
function rivalOf({ conflicts }: Unit, units: Units): string | undefined {
  return conflicts?.find((other) => units.get(other)?.active);
}

/** A switch leaves such a service running as it was, and it would be gone after the next boot. */
function troubleAtNextStart({ invalid, requires = [] }: Unit, units: Units): string | undefined {
  if (invalid) return "could not start again, because its unit file is invalid";
  const missing = requires.find((other) => units.get(other)?.idle === "unloaded");
  return missing && `could not start again, because ${missing} is missing or masked`;
}

/** systemd leaves a unit "inactive", not "failed", when one that it requires cannot start. */
function failedRequirement(name: string, units: Units, seen: Set<string>): string | undefined {
  for (const other of units.get(name)?.requires ?? []) {
    if (seen.has(other) || units.get(other)?.active) continue;
    if (units.get(other)?.failed) return `${other} has failed`;
    if (units.get(other)?.idle === "unloaded") return `${other} is missing or masked`;
    if (units.get(other)?.invalid) return `the unit file of ${other} is invalid`;
    const cause = failedRequirement(other, units, seen.add(other));
    if (cause) return cause;
  }
  return undefined;
}
