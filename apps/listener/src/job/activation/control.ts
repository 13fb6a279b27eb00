// Starts, watches and ends this job's own switch, which runs apart from the job.
import { join } from "node:path";
import { changesRunningSystem, type DeployAction, Fault, formatDuration } from "@homelab-deploy/protocol";
import {
  type CommandResult,
  type Control,
  endTree,
  isOwnSwitch,
  isShuttingDown,
  killSwitch,
  OUTPUT_FILE,
  realPath,
  requireHarmless,
  switchProcess,
} from "@homelab-deploy/rebuild";
import { bestEffort } from "../../state/stored-file.ts";
import type { JobContext } from "../context.ts";
import { treeOf } from "../launch.ts";
import { failure } from "../outcome.ts";
import { withSocketsMoved } from "./sockets.ts";

const POLL_MS = 100;
const SHUTDOWN_POLL_MS = 1000;

export async function switchTo(
  system: string | null,
  action: DeployAction,
  context: JobContext,
): Promise<CommandResult> {
  if (!system) throw new Fault("rollback_failed", "There was no system to go back to.");
  requireHarmless(system, context.system);
  const ending = await withSocketsMoved(changesRunningSystem(action) ? system : null, context, () =>
    unstoppable(context, (control) => context.rebuild.switchTo(system, action, control)),
  );
  if (ending.fault) await sitOutShutdown(context);
  return ending;
}

/** A shutdown ends a switch and lets no other start. It ends this process too, and the next one rolls back. */
export async function sitOutShutdown({ system, env }: JobContext): Promise<void> {
  while (system.hasSystemd && (await isShuttingDown(env))) await Bun.sleep(SHUTDOWN_POLL_MS);
}

/** A half-done switch is worse than a late one, so past the timeout it is reported and left to finish. */
export async function unstoppable(
  context: JobContext,
  step: (control: Control) => Promise<CommandResult>,
): Promise<CommandResult> {
  const { settings, reporter, job } = context;
  const fault = new Fault(
    "timeout",
    `The activation has taken over ${formatDuration(settings.timeoutMs)} and still runs.`,
    "It is left to finish, and the host stays busy until then. hd-deploy history will tell how it ended, and hd-deploy cancel --force ends it and rolls back.",
  );
  const overdue = setTimeout(() => bestEffort(() => reporter.reportOverdue(failure(fault))), settings.timeoutMs);
  try {
    return await step({ tree: treeOf(job.record, "activation") });
  } finally {
    clearTimeout(overdue);
  }
}

export async function isSwitching({ system, env }: JobContext): Promise<boolean> {
  return system.isSwitching() || (system.hasSystemd && (await switchProcess(env)) !== undefined);
}

/** Says whether the host came to rest in time. */
export async function awaitNoSwitch(deadlineMs: number, context: JobContext): Promise<boolean> {
  for (const since = performance.now(); await isSwitching(context); await Bun.sleep(POLL_MS))
    if (performance.now() - since > deadlineMs) return false;
  return true;
}

export async function awaitOwnSwitch(deadlineMs: number, context: JobContext): Promise<void> {
  if (!context.system.hasSystemd || (await ownsSwitchUnit(context))) await awaitNoSwitch(deadlineMs, context);
}

export async function endOwnSwitch(kind: "harmless" | "activation", context: JobContext): Promise<void> {
  await endTree(treeOf(context.job.record, kind));
  if (context.system.hasSystemd && (await ownsSwitchUnit(context))) await killSwitch(context.env);
}

export function ownsSwitchUnit({ job, env }: JobContext): Promise<boolean> {
  return isOwnSwitch(realPath(join(job.dir.path, OUTPUT_FILE)) ?? "", env);
}
