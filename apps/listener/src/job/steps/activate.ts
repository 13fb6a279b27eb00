import { type DeployAction, Fault, formatDuration } from "@homelab-deploy/protocol";
import { type Control, type Ending, type Pin, pinnedRef, unitsBlamed } from "@homelab-deploy/rebuild";
import { bestEffort } from "../../state/stored-file.ts";
import type { JobContext } from "../context.ts";
import { treeOf } from "../launch.ts";
import { failure } from "../outcome.ts";
import { checkActivated } from "./activated.ts";
import type { Before } from "./record.ts";

/** Returns the system that is now in place, or throws why the target is not. */
export async function activate(
  action: DeployAction,
  pin: Pin,
  target: string,
  before: Before,
  context: JobContext,
): Promise<string> {
  const ending = await unstoppable(context, (control) =>
    context.rebuild.activate(action, pinnedRef(context.flake, pin), control),
  );
  if (ending.fault && !blamesOnly(before.excusedUnits, ending)) throw ending.fault;
  return checkActivated({
    action,
    target,
    before,
    after: context.system.snapshot(),
    rebuildArgs: context.settings.rebuildArgs,
  });
}

/** Whether a switch went through, and complains only of these units. The older nixos-rebuild turns status 4 into 1. */
export function blamesOnly(units: string[], { exit, output }: Ending): boolean {
  return (exit.code === 4 || exit.code === 1) && (unitsBlamed(output)?.every((unit) => units.includes(unit)) ?? false);
}

/** A half-done switch is worse than a late one, so past the timeout it is reported and left to finish. */
export async function unstoppable(context: JobContext, step: (control: Control) => Promise<Ending>): Promise<Ending> {
  const { settings, reporter, job } = context;
  const fault = new Fault(
    "timeout",
    `The activation has taken over ${formatDuration(settings.timeoutMs)} and still runs.`,
    "It is left to finish, and the host stays busy until then. hd-deploy history will tell how it ended.",
  );
  const report = (): void => (job.dir.result.exists() ? undefined : reporter.finish(failure(fault), true));
  const overdue = setTimeout(() => bestEffort(report), settings.timeoutMs);
  try {
    return await step({
      tree: treeOf(job.record, "activation"),
      onStart: (leader) => reporter.emit({ type: "session", leader }),
    });
  } finally {
    clearTimeout(overdue);
  }
}
