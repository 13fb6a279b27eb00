import { capture, readInvocations, readUnits, systemctl, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { readBaseline } from "./baseline.ts";
import { checksOf, examine } from "./verify.ts";

export interface Restarts {
  restarted: string[];
  /** What is wrong with each unit that was not restarted, or that a restart has taken down. */
  failed: Map<string, string>;
}

/** Restarts units, and judges all of the host's as a deploy does. */
export async function restartUnits(names: string[], context: JobContext): Promise<Restarts> {
  const { env, system, reporter, settings } = context;
  if (names.length > 0 && !system.hasSystemd) reporter.warn(`there is no systemd to restart ${names.join(", ")}`);
  const due = names.length > 0 && system.hasSystemd ? await chooseUnits(names, context) : [];
  if (due.length === 0) return { restarted: [], failed: new Map() };
  const { excused, running } = await readBaseline(system.snapshot(), context);
  const earlierRuns = await readInvocations(due, env);

  // A unit that has crashed on the old value may have used up its starts.
  await systemctl(["reset-failed", "--", ...due], env).catch(() => {});
  const signal = AbortSignal.timeout(settings.timeoutMs);
  const exit = await capture({ argv: ["systemctl", "restart", "--", ...due], env, signal }).catch(() => undefined);
  reporter.phase("verify");
  const unitsOnly = { ...checksOf(context), units: [], commands: [], urls: [] };
  const baseline = { excused: excused.filter((name) => !due.includes(name)), running: [...running, ...due] };
  const { findings } = await examine(unitsOnly, baseline, context, settings.healthTimeoutMs, true);
  const failed = new Map(
    findings.flatMap(({ level, topic, message }) => (level === "error" ? [[topic, message]] : [])),
  );

  const runs = await readInvocations(due, env);
  for (const [at, name] of due.entries()) {
    if (runs[at] && runs[at] === earlierRuns[at] && !failed.has(name)) failed.set(name, "has not restarted");
  }
  // systemctl does not say which unit it has failed or timed out for.
  if (exit?.code !== 0 && failed.size === 0) for (const name of due) failed.set(name, "may not have started");
  return { restarted: due.filter((name) => !failed.has(name)), failed };
}

/** Such as app.service for app. */
export function fullUnitName(name: string): string {
  return /\.(service|socket|target|timer|path|mount|automount|swap|slice)$/.test(name) ? name : `${name}.service`;
}

/** Those that run, have failed, or that a switch would start. A template stands for its instances. */
async function chooseUnits(names: string[], { env, reporter }: JobContext): Promise<string[]> {
  const isTemplate = (name: string): boolean => name.includes("@.");
  const units = await readUnits(
    env,
    names.filter((name) => !isTemplate(name)),
  );
  const instancesOf = (template: string): string[] =>
    [...units.keys()].filter((name) => name.replace(/@.*\./, "@.") === template);
  const isWanted = ({ wantedBy = [] }: Unit): boolean => wantedBy.some((other) => units.get(other)?.active);

  return [...new Set(names.flatMap((name) => (isTemplate(name) ? instancesOf(name) : name)))].filter((name) => {
    const unit = units.get(name);
    if (unit && (unit.active || unit.failed || unit.starting)) return true;
    if (!unit || unit.idle === "unloaded") reporter.warn(`there is no unit ${name} to restart`);
    else if (isWanted(unit)) return true;
    else reporter.warn(`${name} is not running, and gets the value at its next start`);
    return false;
  });
}
