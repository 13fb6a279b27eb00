import type { Finding } from "@homelab-deploy/protocol";
import { matchesUnit, readInvocations, readUnits, type Unit } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { type Baseline, readBaseline } from "./baseline.ts";
import { tellUnits } from "./tell-units.ts";
import { chooseUnits, isSocket, servicesBehind } from "./units-to-restart.ts";
import { checksOf, examine } from "./verify.ts";

export interface Restarts {
  restarted: string[];
  /** What is wrong with each unit that was not restarted, or that has failed meanwhile. */
  failed: Map<string, string>;
  /** Those of them to restart next time. A job that a timer has started meanwhile is not among them. */
  stillDue: string[];
}

/** Restarts units, and judges all of the host's as a deploy does. */
export async function restartUnits(names: string[], leftDown: string[], context: JobContext): Promise<Restarts> {
  const { env, system, reporter } = context;
  if (names.length > 0 && !system.hasSystemd) reporter.warn(`there is no systemd to restart ${names.join(", ")}`);
  const due = names.length > 0 && system.hasSystemd ? await chooseUnits(names, leftDown, context) : [];
  if (due.length === 0) return { restarted: [], failed: new Map(), stillDue: [] };
  const { excused, running, restarted = [] } = await readBaseline(context);
  const earlierRuns = await readInvocations(due, env);

  const succeeded = await restartInOrder(due, context);
  reporter.phase("verify");
  const isOther = (name: string): boolean => !due.includes(name);
  const baseline = {
    excused: excused.filter(isOther),
    running: [...running, ...due],
    restarted: restarted.filter(isOther),
  };
  const failed = new Map<string, string>();
  for (const { topic, level, message } of await awaitUnits(baseline, context)) {
    if (level === "error") failed.set(topic, message);
    else if (level === "warning" && !due.includes(topic)) reporter.warn(`${topic}: ${message}`);
  }

  const [runs, units] = await Promise.all([readInvocations(due, env), readUnits(env, due)]);
  const spared: string[] = [];
  for (const [at, name] of due.entries()) {
    if (failed.has(name)) continue;
    const unit = units.get(name);
    if (isUp(unit)) {
      if (runs[at] && runs[at] === earlierRuns[at]) failed.set(name, "has not restarted");
    } else if (unit?.idle === "condition" || matchesUnit(name, checksOf(context).ignoredUnits ?? [])) {
      reporter.warn(
        `${name} is ${unit?.idle === "condition" ? "skipped by a condition" : "ignored, and down"} after its restart`,
      );
      spared.push(name);
    } else failed.set(name, "is not running after its restart");
  }
  // systemctl does not say which unit it has failed or timed out for.
  if (!succeeded && failed.size === 0 && !spared.some((name) => units.get(name)?.failed))
    for (const name of due) failed.set(name, "may not have started");
  return {
    restarted: due.filter((name) => !failed.has(name) && !spared.includes(name)),
    failed,
    stillDue: [...failed.keys()].filter((name) => baseline.running.includes(name)),
  };
}

/** Restarts sockets and services, all within one timeout, and returns whether that has succeeded. */
export async function restartInOrder(names: string[], context: JobContext): Promise<boolean> {
  const { env, settings } = context;
  const signal = AbortSignal.timeout(settings.timeoutMs);
  const tell = (verb: string, units: string[]): Promise<boolean> => tellUnits(verb, units, context, signal);
  // A unit that has crashed may have used up its starts.
  await tell("reset-failed", names);
  // systemd does not start a socket while its service runs.
  const sockets = names.filter(isSocket);
  await tell(
    "stop",
    (await servicesBehind(sockets, env)).filter((name) => names.includes(name)),
  );
  const results = [
    await tell("restart", sockets),
    await tell(
      "restart",
      names.filter((name) => !isSocket(name)),
    ),
  ];
  return results.every(Boolean);
}

/** Gives the units until the health timeout to be well, and returns the findings then. */
async function awaitUnits(baseline: Baseline, context: JobContext): Promise<Finding[]> {
  const { healthTimeoutMs } = context.settings;
  const unitsOnly = { ...checksOf(context), units: [], commands: [], urls: [] };
  const deadline = performance.now() + healthTimeoutMs;
  for (;;) {
    const { findings } = await examine(unitsOnly, baseline, context, healthTimeoutMs, true);
    if (findings.every(({ level }) => level !== "error") || performance.now() >= deadline) return findings;
  }
}

/** Also where it has done its work and ended, as it is meant to. */
function isUp(unit: Unit | undefined): boolean {
  return Boolean(unit && !unit.failed && (unit.active || unit.idle === "finished" || unit.idle === "on demand"));
}
