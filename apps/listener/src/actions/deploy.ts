import {
  type ActivateRequest,
  type DeployAction,
  type DeployRequest,
  setsProfile,
  shortCommit,
} from "@homelab-deploy/protocol";
import { isImpure, type Pin, unitChanges } from "@homelab-deploy/rebuild";
import type { JobContext } from "../job/context.ts";
import { failure, type Outcome } from "../job/outcome.ts";
import { activate } from "../job/steps/activate.ts";
import { build, builtEarlier, dryActivate } from "../job/steps/build.ts";
import { change, requireStill } from "../job/steps/change.ts";
import { runPostHook, runPreHook } from "../job/steps/hooks.ts";
import { awaitBoot, needsReboot, reboot } from "../job/steps/reboot.ts";
import { unitsInTrouble } from "../job/steps/record.ts";
import { resolve } from "../job/steps/resolve.ts";
import { secureCurrent } from "../job/steps/roots.ts";
import { rotateGenerations } from "../job/steps/rotate.ts";
import { awaitHealth } from "../job/steps/verify.ts";
import { bestEffort } from "../state/stored-file.ts";

/** A plain deploy is a rollout's activation without the extras. */
type Wish = Omit<ActivateRequest, "action">;

/** The way back is secured during the build, once Nix has opened its database and no longer competes for it. */
const SECURE_AFTER_MS = 400;
const USUAL_REBOOT_MS = 10 * 60_000;
const LONGEST_REBOOT_MS = 86_400_000;

/** Takes a host from a request to a verified system, or back to where it was. */
export async function deploy(request: DeployRequest | ActivateRequest, context: JobContext): Promise<Outcome> {
  const { pendingReboot } = context.reporter;
  if (pendingReboot) return runPostHook(await awaitBoot(pendingReboot, context).catch(failure), context);

  const wish: Wish = request.action === "activate" ? request : { ...request, mode: request.action };
  const pin = await resolve(wish, context);
  const built = request.action === "activate" ? builtEarlier(pin, context) : undefined;
  if (wish.mode === "dry-activate") {
    if (!built) await build(pin, context);
    return { message: ["Dry run: nothing has changed", ...unitChanges(await dryActivate(pin, context))].join("\n") };
  }

  const known = context.memory.systemOf(pin.commit);
  if (known && canSkip(wish, known, context)) return leaveAsIs(wish, pin, known, context);

  const securing = setTimeout(secureCurrent, SECURE_AFTER_MS, context);
  const target = built ?? (await build(pin, context).catch(failure));
  clearTimeout(securing);
  if (typeof target !== "string") return runPostHook(target, context);
  if (canSkip(wish, target, context)) return leaveAsIs(wish, pin, target, context);

  const installed = await install(wish, pin, target, context).catch(failure);
  return runPostHook(
    !installed.error && wantsReboot(wish, context) ? await rebootAsWished(wish, context) : installed,
    context,
  );
}

async function leaveAsIs(wish: Wish, pin: Pin, system: string, context: JobContext): Promise<Outcome> {
  const outcome = await unchanged(pin, system, Boolean(wish.lease), context);
  if (!wantsReboot(wish, context)) return outcome;
  return runPostHook(
    await runPreHook(pin.commit, system, context).then(() => rebootAsWished(wish, context), failure),
    context,
  );
}

function wantsReboot({ reboot: mode }: Wish, context: JobContext): boolean {
  // Once a timeout is reported, the rollout has moved on, and a reboot would fall outside its wave.
  return mode && !context.job.dir.result.exists() ? needsReboot(mode, context) : false;
}

function rebootAsWished({ reboot_timeout_ms }: Wish, context: JobContext): Promise<Outcome> {
  return reboot(Math.min(reboot_timeout_ms ?? USUAL_REBOOT_MS, LONGEST_REBOOT_MS), context).catch(failure);
}

async function install(
  { mode: action, no_rollback }: Wish,
  pin: Pin,
  target: string,
  context: JobContext,
): Promise<Outcome> {
  await runPreHook(pin.commit, target, context);
  const outcome = await change(
    {
      action,
      targets: [target],
      undoesOn: context.settings.rollback && !no_rollback ? () => true : undefined,
      apply: async (before) => {
        const system = await activate(action, pin, target, before, context);
        bestEffort(() => context.memory.rememberOrigin(system, pin, context.system.snapshot()));
      },
      whenKept: "The host was not rolled back.",
      describe: ({ generation }) => describeSuccess(action, generation),
    },
    context,
  );
  if (!outcome.error) await rotateGenerations(context);
  return outcome;
}

/** Whether the request asks to skip, and would leave the host exactly as it is. */
function canSkip(
  { mode: action, skip_unchanged }: Wish,
  target: string,
  { settings, memory, system }: JobContext,
): boolean {
  if (!skip_unchanged || isImpure(settings.rebuildArgs) || !memory.isSettled(action) || system.isSwitching())
    return false;
  const { running, profile } = system.snapshot();
  return running === target && (profile === target || !setsProfile(action));
}

async function unchanged(pin: Pin, system: string, inRollout: boolean, context: JobContext): Promise<Outcome> {
  const [now, { previous, excusedUnits }] = [context.system.snapshot(), context.memory.read()];
  // A rollout that is run again must not excuse the very unit that stopped it.
  const excused = inRollout && previous ? excusedUnits : await unitsInTrouble(context);
  bestEffort(() => context.memory.rememberOrigin(system, pin, now));
  context.reporter.phase("verify");
  await awaitHealth(excused, context, { settle: false, signal: context.signal });
  requireStill(now, context);
  return { message: `Already running ${shortCommit(pin.commit)}: nothing to change` };
}

function describeSuccess(action: DeployAction, generation: number | null): string {
  if (action === "test") return "Running the new system until the next boot";
  const name = generation === null ? "the new system" : `generation ${generation}`;
  return action === "boot" ? `The next boot starts ${name}` : `Switched to ${name}`;
}
