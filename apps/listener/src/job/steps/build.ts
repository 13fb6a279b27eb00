import { Fault, formatDuration, MAX_REQUESTED_TIMEOUT_MS } from "@homelab-deploy/protocol";
import { type Control, isImpure, type Pin, pinnedRef, withCacheRepair } from "@homelab-deploy/rebuild";
import { targetFor } from "../activation/activation.ts";
import { activationFor } from "../activation/choose.ts";
import { endOwnSwitch } from "../activation/control.ts";
import type { JobContext } from "../context.ts";
import { keptBuild } from "./roots.ts";

type Stoppable = Control & { signal: AbortSignal };

/** Gets the commit's system into the store. */
export async function build(pin: Pin, context: JobContext): Promise<string> {
  const kept = builtEarlier(pin, context);
  const { request } = context.job.record;
  // A forced deploy builds again. So does one through nixos-rebuild, which would otherwise fetch in its activation.
  const mayReuse = "skip_unchanged" in request && request.skip_unchanged && context.settings.activation === "direct";
  if (kept && (mayReuse || kept === keptBuild(context))) return kept;
  const asked = "build_timeout_ms" in request ? request.build_timeout_ms : undefined;
  const timeoutMs = asked ? Math.min(asked, MAX_REQUESTED_TIMEOUT_MS) : context.settings.timeoutMs;
  const remedy = "Deploy again to carry on from what is built, with a longer --build-timeout if need be.";
  context.reporter.phase("build");
  const system = await stoppable("build", timeoutMs, remedy, context, (control) => getSystem(pin, control, context));
  context.hostFile.rememberBuild(pin.commit, system);
  return system;
}

async function getSystem(pin: Pin, control: Stoppable, context: JobContext): Promise<string> {
  const { builder } = context.settings;
  if (!builder) return buildHere(pin, control, context);
  // Loaded on demand, so that a job without a builder does not load the NATS library.
  const { downloadSystem } = await import("./download.ts");
  return downloadSystem(pin, builder, control, context).catch((error: unknown) => {
    if (!builder.fallback || !(error instanceof Fault) || error.code !== "builder_unreachable") throw error;
    context.reporter.warn(`built on this host: ${error.message.split("\n")[0]}`);
    return buildHere(pin, control, context);
  });
}

function buildHere(pin: Pin, control: Control, { rebuild, flake, env, reporter }: JobContext): Promise<string> {
  const report = (message: string): void => reporter.warn(message);
  return withCacheRepair(() => rebuild.build(pinnedRef(flake, pin), control), { ...control, env, report });
}

/** The commit's system, if an earlier job has built it and a root still keeps it whole. */
export function builtEarlier({ commit }: Pin, context: JobContext): string | undefined {
  const system = isImpure(context.settings.rebuildArgs) ? undefined : context.hostFile.systemOf(commit);
  const { running, profile } = context.system.snapshot();
  return system && [running, profile, keptBuild(context)].includes(system) ? system : undefined;
}

/** Returns what the switch says that it would do. */
export async function dryActivate(pin: Pin, system: string, context: JobContext): Promise<string[]> {
  context.reporter.phase("plan");
  const activation = activationFor(pin, targetFor(system, context), context);
  const remedy = "Raise the listener's --timeout.";
  const { fault, output } = await stoppable("dry run", context.settings.timeoutMs, remedy, context, (control) =>
    activation.dryRun(control),
  ).catch(async (error: unknown) => {
    // The dry run's unit would otherwise keep the switch lock.
    await endOwnSwitch("harmless", context);
    throw error;
  });
  if (fault) throw fault;
  return output;
}

/** Runs a step that changes nothing, so that a cancel or the timeout may end it. */
async function stoppable<T>(
  what: string,
  timeoutMs: number,
  remedy: string,
  context: JobContext,
  step: (control: Stoppable) => Promise<T>,
): Promise<T> {
  const deadline = AbortSignal.timeout(timeoutMs);
  try {
    return await step({ signal: AbortSignal.any([context.signal, deadline]), tree: context.harmlessTree });
  } catch (error) {
    if (error !== deadline.reason) throw error;
    throw new Fault(
      "timeout",
      `The ${what} was stopped after ${formatDuration(timeoutMs)}. Nothing has changed.`,
      remedy,
    );
  }
}
