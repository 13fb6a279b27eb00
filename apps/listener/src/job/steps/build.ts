import { Fault, formatDuration } from "@homelab-deploy/protocol";
import { type Control, isImpure, type Pin, pinnedRef } from "@homelab-deploy/rebuild";
import type { Host } from "../host.ts";
import { keptBuild } from "./roots.ts";

export async function build(pin: Pin, host: Host): Promise<string> {
  host.reporter.phase("build");
  const system = await stoppable("build", host, (control) => host.rebuild.build(pinnedRef(host.flake, pin), control));
  host.memory.rememberBuild(pin.commit, system);
  return system;
}

/** The commit's system, if an earlier job has built it and a root still keeps it whole. */
export function builtEarlier({ commit }: Pin, host: Host): string | undefined {
  const system = isImpure(host.settings.rebuildArgs) ? undefined : host.memory.systemOf(commit);
  const { running, profile } = host.system.snapshot();
  return system && [running, profile, keptBuild(host)].includes(system) ? system : undefined;
}

/** Returns what the switch says that it would do. */
export async function dryActivate(pin: Pin, host: Host): Promise<string[]> {
  host.reporter.phase("plan");
  const { fault, output } = await stoppable("dry run", host, (control) =>
    host.rebuild.activate("dry-activate", pinnedRef(host.flake, pin), control),
  );
  if (fault) throw fault;
  return output;
}

/** Runs a step that changes nothing, so that a cancel or the timeout may end it. */
async function stoppable<T>(what: string, host: Host, step: (control: Control) => Promise<T>): Promise<T> {
  const { timeoutMs } = host.settings;
  const deadline = AbortSignal.timeout(timeoutMs);
  try {
    return await step({ signal: AbortSignal.any([host.signal, deadline]), tree: host.harmlessTree });
  } catch (error) {
    if (error !== deadline.reason) throw error;
    throw new Fault(
      "timeout",
      `The ${what} was stopped after ${formatDuration(timeoutMs)}. Nothing has changed.`,
      "Deploy again to carry on from what is built, or raise the listener's --timeout.",
    );
  }
}
