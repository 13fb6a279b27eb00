import { type DeployAction, type DeployRequest, setsProfile, shortCommit } from "@homelab-deploy/protocol";
import { isImpure, type Pin, unitChanges } from "@homelab-deploy/rebuild";
import { bestEffort } from "../../state/stored-file.ts";
import type { Host } from "../host.ts";
import { failure, type Outcome } from "../outcome.ts";
import { activate } from "../steps/activate.ts";
import { build, dryActivate } from "../steps/build.ts";
import { change, requireStill } from "../steps/change.ts";
import { runPostHook, runPreHook } from "../steps/hooks.ts";
import { secureCurrent, unitsInTrouble } from "../steps/record.ts";
import { resolve } from "../steps/resolve.ts";
import { rotateGenerations } from "../steps/rotate.ts";
import { awaitHealth } from "../steps/verify.ts";

/** Takes a host from a request to a verified system, or back to where it was. */
export async function deploy(request: DeployRequest, host: Host): Promise<Outcome> {
  const pin = await resolve(request.revision, host);
  if (request.action === "dry-activate") {
    await build(pin, host);
    return { message: ["Dry run: nothing has changed", ...unitChanges(await dryActivate(pin, host))].join("\n") };
  }

  const known = host.memory.systemOf(pin.commit);
  if (known && canSkip(request, known, host)) return unchanged(pin, known, host);

  void secureCurrent(host);
  let target: string;
  try {
    target = await build(pin, host);
  } catch (error) {
    return runPostHook(failure(error), host);
  }
  if (canSkip(request, target, host)) return unchanged(pin, target, host);
  return runPostHook(await install(request, pin, target, host).catch(failure), host);
}

async function install({ action, no_rollback }: DeployRequest, pin: Pin, target: string, host: Host): Promise<Outcome> {
  await runPreHook(pin.commit, target, host);
  const outcome = await change(
    {
      action,
      targets: [target],
      undoesOn: host.settings.rollback && !no_rollback ? () => true : undefined,
      apply: async (before) => {
        const system = await activate(action, pin, target, before, host);
        bestEffort(() => host.memory.rememberOrigin(system, pin, host.system.snapshot()));
      },
      describe: ({ generation }) => describeSuccess(action, generation),
    },
    host,
  );
  if (!outcome.error) await rotateGenerations(host);
  return outcome;
}

/** Whether the request asks to skip, and would leave the host exactly as it is. */
function canSkip(
  { action, skip_unchanged }: DeployRequest,
  target: string,
  { settings, memory, system }: Host,
): boolean {
  if (!skip_unchanged || isImpure(settings.rebuildArgs) || !memory.isSettled(action) || system.isSwitching())
    return false;
  const { running, profile } = system.snapshot();
  return running === target && (profile === target || !setsProfile(action));
}

async function unchanged(pin: Pin, system: string, host: Host): Promise<Outcome> {
  const now = host.system.snapshot();
  bestEffort(() => host.memory.rememberOrigin(system, pin, now));
  host.reporter.phase("verify");
  await awaitHealth(await unitsInTrouble(host), host, { settle: false, signal: host.signal });
  requireStill(now, host);
  return { message: `Already running ${shortCommit(pin.commit)}: nothing to change` };
}

function describeSuccess(action: DeployAction, generation: number | null): string {
  if (action === "test") return "Running the new system until the next boot";
  const name = generation === null ? "the new system" : `generation ${generation}`;
  return action === "boot" ? `The next boot starts ${name}` : `Switched to ${name}`;
}
