import type { Finding } from "@homelab-deploy/protocol";
import { capture, readInvocations, readUnits, systemctl, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { type Baseline, readBaseline } from "./baseline.ts";
import { checksOf, examine } from "./verify.ts";

export interface Restarts {
  restarted: string[];
  /** What is wrong with each unit that was not restarted, or that has failed meanwhile. */
  failed: Map<string, string>;
  /** Those of them to restart next time. A job that a timer has started meanwhile is not among them. */
  stillDue: string[];
}

/** Restarts units, and judges all of the host's as a deploy does. */
export async function restartUnits(names: string[], context: JobContext): Promise<Restarts> {
  const { env, system, reporter, settings } = context;
  if (names.length > 0 && !system.hasSystemd) reporter.warn(`there is no systemd to restart ${names.join(", ")}`);
  const due = names.length > 0 && system.hasSystemd ? await chooseUnits(names, context) : [];
  if (due.length === 0) return { restarted: [], failed: new Map(), stillDue: [] };
  const { excused, running } = await readBaseline(system.snapshot(), context);
  const earlierRuns = await readInvocations(due, env);

  // A unit that has crashed on the old value may have used up its starts.
  await systemctl(["reset-failed", "--", ...due], env).catch(() => {});
  const signal = AbortSignal.timeout(settings.timeoutMs);
  const exit = await capture({ argv: ["systemctl", "restart", "--", ...due], env, signal }).catch(() => undefined);
  reporter.phase("verify");
  const baseline = { excused: excused.filter((name) => !due.includes(name)), running: [...running, ...due] };
  const failed = new Map((await awaitUnits(baseline, context)).map(({ topic, message }) => [topic, message]));

  const [runs, units] = await Promise.all([readInvocations(due, env), readUnits(env, due)]);
  const down = due.filter((name) => !failed.has(name) && !isUp(units.get(name)));
  for (const name of down) reporter.warn(`${name} ${whyDown(units.get(name))} after its restart`);
  for (const [at, name] of due.entries()) {
    const isSameRun = runs[at] && runs[at] === earlierRuns[at];
    if (isSameRun && !failed.has(name) && !down.includes(name)) failed.set(name, "has not restarted");
  }
  // systemctl does not say which unit it has failed or timed out for.
  const isExplained = exit?.code === 0 || (exit && down.some((name) => units.get(name)?.failed));
  if (!isExplained && failed.size === 0) for (const name of due) failed.set(name, "may not have started");
  return {
    restarted: due.filter((name) => !failed.has(name) && !down.includes(name)),
    failed,
    stillDue: [...failed.keys()].filter((name) => baseline.running.includes(name)),
  };
}

/** Gives the units until the health timeout to be well, and returns what is wrong then. Each round watches them for a second. */
async function awaitUnits(baseline: Baseline, context: JobContext): Promise<Finding[]> {
  const { healthTimeoutMs } = context.settings;
  const unitsOnly = { ...checksOf(context), units: [], commands: [], urls: [] };
  const deadline = performance.now() + healthTimeoutMs;
  for (;;) {
    const { findings } = await examine(unitsOnly, baseline, context, healthTimeoutMs, true);
    const errors = findings.filter(({ level }) => level === "error");
    if (errors.length === 0 || performance.now() >= deadline) return errors;
  }
}

function isUp(unit: Unit | undefined): boolean {
  return Boolean(unit && !unit.failed && (unit.active || unit.starting || unit.idle === "finished"));
}

function whyDown(unit: Unit | undefined): string {
  if (unit?.failed) return "is ignored, and has failed";
  return unit?.idle === "condition" ? "is skipped by a condition" : "is not running";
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

  const listed = names.flatMap((name) => (isTemplate(name) ? instancesOf(name) : name));
  // systemd does not start a socket again while its service runs.
  const sockets = listed.filter((name) => name.endsWith(".socket"));
  const triggered =
    sockets.length > 0 ? await systemctl(["show", "--value", "--property=Triggers", "--", ...sockets], env) : "";
  const behindSockets = triggered.split(/\s+/).filter((name) => units.get(name)?.active);

  return [...new Set([...listed, ...behindSockets])].filter((name) => {
    const unit = units.get(name);
    if (unit && (unit.active || unit.failed || unit.starting)) return true;
    if (!unit || unit.idle === "unloaded") reporter.warn(`there is no unit ${name} to restart`);
    else if (isWanted(unit)) return true;
    else reporter.warn(`${name} is not running, and gets the value at its next start`);
    return false;
  });
}
