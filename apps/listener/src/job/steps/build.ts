import { Fault, formatDuration } from "@homelab-deploy/protocol";
import { type Control, isImpure, type Pin, pinnedRef } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { keptBuild } from "./roots.ts";

export async function build(pin: Pin, context: JobContext): Promise<string> {
  context.reporter.phase("build");
  const system = await stoppable("build", context, (control) =>
    context.rebuild.build(pinnedRef(context.flake, pin), control),
  );
  context.memory.rememberBuild(pin.commit, system);
  return system;
}

/** The commit's system, if an earlier job has built it and a root still keeps it whole. */
export function builtEarlier({ commit }: Pin, context: JobContext): string | undefined {
  const system = isImpure(context.settings.rebuildArgs) ? undefined : context.memory.systemOf(commit);
  const { running, profile } = context.system.snapshot();
  return system && [running, profile, keptBuild(context)].includes(system) ? system : undefined;
}

/** Returns what the switch says that it would do. */
export async function dryActivate(pin: Pin, context: JobContext): Promise<string[]> {
  context.reporter.phase("plan");
  const { fault, output } = await stoppable("dry run", context, (control) =>
    context.rebuild.activate("dry-activate", pinnedRef(context.flake, pin), control),
  );
  if (fault) throw fault;
  return output;
}

/** Runs a step that changes nothing, so that a cancel or the timeout may end it. */
async function stoppable<T>(what: string, context: JobContext, step: (control: Control) => Promise<T>): Promise<T> {
  const { timeoutMs } = context.settings;
  const deadline = AbortSignal.timeout(timeoutMs);
  try {
    return await step({ signal: AbortSignal.any([context.signal, deadline]), tree: context.harmlessTree });
  } catch (error) {
    if (error !== deadline.reason) throw error;
    throw new Fault(
      "timeout",
      `The ${what} was stopped after ${formatDuration(timeoutMs)}. Nothing has changed.`,
      "Deploy again to carry on from what is built, or raise the listener's --timeout.",
    );
  }
}
