import { type Environment, readUnits, systemctl, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

/** Such as app.service for app. */
export function fullUnitName(name: string): string {
  return /\.(service|socket|target|timer|path|mount|automount|swap|slice)$/.test(name) ? name : `${name}.service`;
}

/** Those that run, have failed, were left down by an earlier push, or that a switch would start. */
export async function chooseUnits(
  names: string[],
  leftDown: string[],
  { env, reporter }: JobContext,
): Promise<string[]> {
  const { meant, units } = await readMeant(names, env);
  const isWanted = ({ wantedBy = [] }: Unit): boolean => wantedBy.some((other) => units.get(other)?.active);
  return meant.filter((name) => {
    const unit = units.get(name);
    if (unit && (unit.active || unit.failed || unit.starting)) return true;
    if (!unit || unit.idle === "unloaded") reporter.warn(`there is no unit ${name} to restart`);
    else if (isWanted(unit) || leftDown.includes(name)) return true;
    else reporter.warn(`${name} is not running, and gets the value at its next start`);
    return false;
  });
}

/** For the units of a value that has not changed. It may be the very value that they fail on. */
export async function warnOfFailedUnits(names: string[], { env, system, reporter }: JobContext): Promise<void> {
  if (names.length === 0 || !system.hasSystemd) return;
  const { meant, units } = await readMeant(names.map(fullUnitName), env);
  for (const name of meant.filter((each) => units.get(each)?.failed))
    reporter.warn(`${name} has failed, and was not restarted because its value has not changed`);
}

/** A template stands for its instances. A socket brings its service, and any unit those of its parts that have failed. */
async function readMeant(names: string[], env: Environment): Promise<{ meant: string[]; units: Map<string, Unit> }> {
  const units = await readUnits(
    env,
    names.filter((name) => !isTemplate(name)),
  );
  const instancesOf = (template: string): string[] =>
    [...units.keys()].filter((name) => name.replace(/@.*\./, "@.") === template);
  const hasFailed = (name: string): boolean => Boolean(units.get(name)?.failed);

  const listed = names.flatMap((name) => (isTemplate(name) ? instancesOf(name) : name));
  const behindSockets = await servicesBehind(listed.filter(isSocket), env);
  const parts = await relatedUnits("ConsistsOf", listed, env);
  const more = [
    ...behindSockets.filter((name) => units.get(name)?.active || hasFailed(name)),
    ...parts.filter(hasFailed),
  ];
  return { meant: [...new Set([...listed, ...more])], units };
}

export function isTemplate(name: string): boolean {
  return name.includes("@.");
}

export function isSocket(name: string): boolean {
  return name.endsWith(".socket");
}

export function servicesBehind(sockets: string[], env: Environment): Promise<string[]> {
  return relatedUnits("Triggers", sockets, env);
}

async function relatedUnits(relation: string, names: string[], env: Environment): Promise<string[]> {
  if (names.length === 0) return [];
  return (await systemctl(["show", "--value", `--property=${relation}`, "--", ...names], env)).split(/\s+/);
}
