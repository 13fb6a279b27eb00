import {
  type ActivateRequest,
  type DeployAction,
  type DeployRequest,
  setsProfile,
  shortCommit,
} from "@homelab-deploy/protocol";
import { isImpure, type Pin, unitChanges } from "@homelab-deploy/rebuild";
import { bestEffort } from "../../state/stored-file.ts";
import type { Host } from "../host.ts";
import { failure, type Outcome } from "../outcome.ts";
import { activate } from "../steps/activate.ts";
import { build, builtEarlier, dryActivate } from "../steps/build.ts";
import { change, requireStill } from "../steps/change.ts";
import { runPostHook, runPreHook } from "../steps/hooks.ts";
import { awaitBoot, needsReboot, reboot } from "../steps/reboot.ts";
import { unitsInTrouble } from "../steps/record.ts";
import { resolve } from "../steps/resolve.ts";
import { secureCurrent } from "../steps/roots.ts";
import { rotateGenerations } from "../steps/rotate.ts";
import { awaitHealth } from "../steps/verify.ts";

/** A plain deploy is a rollout's activation without the extras. */
type Wish = Omit<ActivateRequest, "action">;

/** The way back is secured during the build, once Nix has opened its database and no longer competes for it. */
const SECURE_AFTER_MS = 400;
const USUAL_REBOOT_MS = 10 * 60_000;
const LONGEST_REBOOT_MS = 86_400_000;

/** Takes a host from a request to a verified system, or back to where it was. */
export async function deploy(request: DeployRequest | ActivateRequest, host: Host): Promise<Outcome> {
  const { pendingReboot } = host.reporter;
  if (pendingReboot) return runPostHook(await awaitBoot(pendingReboot, host).catch(failure), host);

  const wish: Wish = request.action === "activate" ? request : { ...request, mode: request.action };
  const pin = await resolve(wish, host);
  const built = request.action === "activate" ? builtEarlier(pin, host) : undefined;
  if (wish.mode === "dry-activate") {
    if (!built) await build(pin, host);
    return { message: ["Dry run: nothing has changed", ...unitChanges(await dryActivate(pin, host))].join("\n") };
  }

  const known = host.memory.systemOf(pin.commit);
  if (known && canSkip(wish, known, host)) return leaveAsIs(wish, pin, known, host);

  const securing = setTimeout(secureCurrent, SECURE_AFTER_MS, host);
  const target = built ?? (await build(pin, host).catch(failure));
  clearTimeout(securing);
  if (typeof target !== "string") return runPostHook(target, host);
  if (canSkip(wish, target, host)) return leaveAsIs(wish, pin, target, host);

  const installed = await install(wish, pin, target, host).catch(failure);
  return runPostHook(!installed.error && wantsReboot(wish, host) ? await rebootAsWished(wish, host) : installed, host);
}

async function leaveAsIs(wish: Wish, pin: Pin, system: string, host: Host): Promise<Outcome> {
  const outcome = await unchanged(pin, system, Boolean(wish.lease), host);
  if (!wantsReboot(wish, host)) return outcome;
  return runPostHook(await runPreHook(pin.commit, system, host).then(() => rebootAsWished(wish, host), failure), host);
}

function wantsReboot({ reboot: mode }: Wish, host: Host): boolean {
  // Once a timeout is reported, the rollout has moved on, and a reboot would fall outside its wave.
  return mode && !host.job.dir.result.exists() ? needsReboot(mode, host) : false;
}

function rebootAsWished({ reboot_timeout_ms }: Wish, host: Host): Promise<Outcome> {
  return reboot(Math.min(reboot_timeout_ms ?? USUAL_REBOOT_MS, LONGEST_REBOOT_MS), host).catch(failure);
}

async function install({ mode: action, no_rollback }: Wish, pin: Pin, target: string, host: Host): Promise<Outcome> {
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
      whenKept: "The host was not rolled back.",
      describe: ({ generation }) => describeSuccess(action, generation),
    },
    host,
  );
  if (!outcome.error) await rotateGenerations(host);
  return outcome;
}

/** Whether the request asks to skip, and would leave the host exactly as it is. */
function canSkip({ mode: action, skip_unchanged }: Wish, target: string, { settings, memory, system }: Host): boolean {
  if (!skip_unchanged || isImpure(settings.rebuildArgs) || !memory.isSettled(action) || system.isSwitching())
    return false;
  const { running, profile } = system.snapshot();
  return running === target && (profile === target || !setsProfile(action));
}

async function unchanged(pin: Pin, system: string, inRollout: boolean, host: Host): Promise<Outcome> {
  const [now, { previous, excusedUnits }] = [host.system.snapshot(), host.memory.read()];
  // A rollout that is run again must not excuse the very unit that stopped it.
  const excused = inRollout && previous ? excusedUnits : await unitsInTrouble(host);
  bestEffort(() => host.memory.rememberOrigin(system, pin, now));
  host.reporter.phase("verify");
  await awaitHealth(excused, host, { settle: false, signal: host.signal });
  requireStill(now, host);
  return { message: `Already running ${shortCommit(pin.commit)}: nothing to change` };
}

function describeSuccess(action: DeployAction, generation: number | null): string {
  if (action === "test") return "Running the new system until the next boot";
  const name = generation === null ? "the new system" : `generation ${generation}`;
  return action === "boot" ? `The next boot starts ${name}` : `Switched to ${name}`;
}
