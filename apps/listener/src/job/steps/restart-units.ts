import { capture, readUnits, systemctl, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { SETTLE_MS } from "./baseline.ts";

export interface Restarts {
  restarted: string[];
  failed: string[];
}

/** Restarts the units that run or have failed, and watches them for a moment. One that is stopped stays so. */
export async function restartUnits(names: string[], context: JobContext): Promise<Restarts> {
  const { env, system, reporter, settings } = context;
  if (names.length > 0 && !system.hasSystemd) reporter.warn(`there is no systemd to restart ${names.join(", ")}`);
  if (names.length === 0 || !system.hasSystemd) return { restarted: [], failed: [] };
  const read = async (): Promise<(name: string) => Unit | undefined> => {
    const units = await readUnits(env, names, names);
    return (name) => units.get(name) ?? units.get(`${name}.service`);
  };

  const before = await read();
  const due = names.filter((name) => {
    const { active, failed, starting, idle } = before(name) ?? { idle: "unloaded" };
    if (active || failed || starting) return true;
    if (idle === "unloaded") reporter.warn(`there is no unit ${name} to restart`);
    else if (idle !== "finished" && idle !== "on demand") reporter.warn(`${name} is not running, and was left so`);
    return false;
  });
  if (due.length === 0) return { restarted: [], failed: [] };

  // A unit that has crashed on the old value may have used up its starts.
  await systemctl(["reset-failed", "--", ...due], env).catch(() => {});
  const signal = AbortSignal.timeout(settings.timeoutMs);
  const exit = await capture({ argv: ["systemctl", "restart", "--", ...due], env, signal }).catch(() => undefined);
  reporter.phase("verify");
  const started = await read();
  await Bun.sleep(SETTLE_MS);
  const settled = await read();
  const ill = due.filter((name) => {
    const unit = settled(name);
    return !unit || unit.failed || unit.restarts > (started(name)?.restarts ?? 0) || !(unit.active || unit.idle);
  });
  // A unit that refuses to be restarted goes on running with the old value, and systemctl does not say which it was.
  const failed = ill.length === 0 && exit?.code !== 0 ? due : ill;
  return { restarted: due.filter((name) => !failed.includes(name)), failed };
}
