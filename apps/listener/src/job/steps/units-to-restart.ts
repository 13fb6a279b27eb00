import { type Environment, readUnits, systemctl, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

/** Such as app.service for app. */
export function fullUnitName(name: string): string {
  return /\.(service|socket|target|timer|path|mount|automount|swap|slice)$/.test(name) ? name : `${name}.service`;
}

/** Those that run, have failed, or that a switch would start. A template stands for its instances. */
export async function chooseUnits(names: string[], { env, reporter }: JobContext): Promise<string[]> {
  const isTemplate = (name: string): boolean => name.includes("@.");
  const units = await readUnits(
    env,
    names.filter((name) => !isTemplate(name)),
  );
  const instancesOf = (template: string): string[] =>
    [...units.keys()].filter((name) => name.replace(/@.*\./, "@.") === template);
  const isWanted = ({ wantedBy = [] }: Unit): boolean => wantedBy.some((other) => units.get(other)?.active);

  const listed = names.flatMap((name) => (isTemplate(name) ? instancesOf(name) : name));
  const behindSockets = (await servicesBehind(listed.filter(isSocket), env)).filter((name) => units.get(name)?.active);

  return [...new Set([...listed, ...behindSockets])].filter((name) => {
    const unit = units.get(name);
    if (unit && (unit.active || unit.failed || unit.starting)) return true;
    if (!unit || unit.idle === "unloaded") reporter.warn(`there is no unit ${name} to restart`);
    else if (isWanted(unit)) return true;
    else reporter.warn(`${name} is not running, and gets the value at its next start`);
    return false;
  });
}

export function isSocket(name: string): boolean {
  return name.endsWith(".socket");
}

export async function servicesBehind(sockets: string[], env: Environment): Promise<string[]> {
  if (sockets.length === 0) return [];
  return (await systemctl(["show", "--value", "--property=Triggers", "--", ...sockets], env)).split(/\s+/);
}
