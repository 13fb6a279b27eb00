import {
  type ActivateRequest,
  changesRunningSystem,
  type DeployAction,
  type DeployRequest,
  Fault,
  setsProfile,
  shortCommit,
} from "@homelab-deploy/protocol";
import { isImpure, type Pin, unitChanges } from "@homelab-deploy/rebuild";
import { type Target, targetFor } from "../job/activation/activation.ts";
import { activationFor } from "../job/activation/choose.ts";
import { warnOfSocketsCutOff } from "../job/activation/sockets.ts";
import type { JobContext } from "../job/context.ts";
import { failure, type Outcome } from "../job/outcome.ts";
import { readBaseline } from "../job/steps/baseline.ts";
import { build, builtEarlier, dryActivate } from "../job/steps/build.ts";
import { change, requireStill } from "../job/steps/change.ts";
import { checkSecrets } from "../job/steps/check-secrets.ts";
import { type EarlyUnits, readUnitsEarly } from "../job/steps/early-units.ts";
import { runPostHook, runPreHook } from "../job/steps/hooks.ts";
import { surveyReach } from "../job/steps/reachability.ts";
import { needsReboot, reboot } from "../job/steps/reboot.ts";
import { resolve } from "../job/steps/resolve.ts";
import { secureCurrent } from "../job/steps/roots.ts";
import { rotateGenerations } from "../job/steps/rotate.ts";
import { awaitHealth, verify } from "../job/steps/verify.ts";
import { hasDamagedSecret } from "../secrets/states.ts";
import { baseOf } from "../state/journal/links.ts";
import { isProven } from "../state/journal/past.ts";
import { hasFailedBoot, statusOf } from "../state/journal/system-status.ts";

/** A plain deploy is a rollout's activation without the extras. */
type DeployOptions = Omit<ActivateRequest, "action">;

/** The way back is secured during the build, once Nix has opened its database and no longer competes for it. */
const SECURE_AFTER_MS = 400;

/** Takes a host from a request to a verified system, or back to where it was. */
export async function deploy(request: DeployRequest | ActivateRequest, context: JobContext): Promise<Outcome> {
  const options: DeployOptions = "mode" in request ? request : { ...request, mode: request.action };
  const resolving = resolve(options, context);
  // A host that needs a builder has no processor to spare for a reading that may go unused.
  const early = options.skip_unchanged && !context.settings.builder ? readUnitsEarly(context) : undefined;
  const pin = await resolving;
  const built = "mode" in request ? builtEarlier(pin, context) : undefined;
  if (options.mode === "dry-activate") {
    const system = built ?? (await build(pin, context));
    checkSecrets(targetFor(system, context), "warn", context);
    const output = await dryActivate(pin, system, context);
    return { message: ["Dry run: nothing has changed", ...unitChanges(output)].join("\n") };
  }

  const known = context.hostFile.systemOf(pin.commit);
  if (known && canSkip(options, known, context)) return leaveAsIs(options, pin, known, context, early);

  const securing = setTimeout(secureCurrent, SECURE_AFTER_MS, context);
  const system = built ?? (await build(pin, context).catch(failure));
  clearTimeout(securing);
  if (typeof system !== "string") return runPostHook(system, context);
  if (canSkip(options, system, context)) return leaveAsIs(options, pin, system, context);

  const before = context.journal.observe();
  const installed = await install(options.mode, pin, targetFor(system, context), context).catch(failure);
  // `boot` verifies nothing, so its reboot is needed even where that system runs already.
  const reboots = !installed.error && wantsReboot(options, context, options.mode === "boot");
  return runPostHook(reboots ? await reboot(before, context).catch(failure) : installed, context);
}

/** Try, verify, commit. */
async function install(action: DeployAction, pin: Pin, target: Target, context: JobContext): Promise<Outcome> {
  const { system, hostFile, journal, reporter } = context;
  checkSecrets(target, "refuse", context);
  if (context.job.record.follows) context.reached = await surveyReach(context);
  await requireConsent(pin, target.profile, context);
  if (!changesRunningSystem(action) && statusOf(journal.recorded, target.profile) === "failed")
    reporter.warn("this system has failed its checks here before");
  else if (setsProfile(action) && hasFailedBoot(journal.recorded, target.profile))
    reporter.warn("this system came up ill when it last booted here");
  const activation = activationFor(pin, target, context);
  const followsUnproven = changesRunningSystem(action) && !isProven(journal.current().past, "test");
  // Before the switch, because a full disk or a crash must not leave the host on a system of no known commit.
  hostFile.rememberOrigin([target.running, target.profile], pin);
  const outcome = await change({ action, target, activation }, context, async (baseline) => {
    const complaint = await activation.start(action, baseline.running);
    const tried = system.snapshot();
    if (changesRunningSystem(action)) await verify(baseline, context, complaint);
    if (followsUnproven && system.hasSystemd) await warnOfSocketsCutOff(context).catch(() => {});
    // Someone who has switched to this very system meanwhile has only done the next step.
    const committedByHand = setsProfile(action) && system.snapshot().profile === target.profile;
    requireStill(committedByHand ? { ...tried, profile: target.profile } : tried, context);
    if (setsProfile(action)) await activation.commit();
    requireStill(setsProfile(action) ? { ...tried, profile: target.profile } : tried, context);
    return { message: describeSuccess(action, target, system.snapshot().generation) };
  });
  if (!outcome.error) await rotateGenerations(context);
  return outcome;
}

async function leaveAsIs(
  options: DeployOptions,
  pin: Pin,
  system: string,
  context: JobContext,
  early?: EarlyUnits,
): Promise<Outcome> {
  const { job, journal, hostFile, reporter } = context;
  const { now, past } = journal.current();
  checkSecrets(targetFor(system, context), "refuse", context);
  // A rollout that is run again must not excuse the very unit that stopped it.
  const inRollout = options.lease && past.moves.length > 0;
  const baseline = inRollout ? { excused: past.excusedUnits, running: [] } : await readBaseline(context, early);
  job.dir.tryWithRoom(() => hostFile.rememberOrigin([now.running, system], pin));
  reporter.phase("verify");
  let healthy = false;
  try {
    await awaitHealth(baseline, context, { settle: false, signal: context.signal });
    healthy = true;
  } finally {
    job.dir.tryWithRoom(() =>
      journal.append({ type: "kept", now, healthy: context.signal.aborted ? undefined : healthy }),
    );
  }
  requireStill(now, context);
  if (!wantsReboot(options, context))
    return { message: `Already running ${shortCommit(pin.commit)}: nothing to change` };
  const rebooted = requireConsent(pin, system, context).then(() => reboot(now, context));
  return runPostHook(await rebooted.catch(failure), context);
}

/** Whether the request asks to skip, and would leave the host exactly as it is. */
function canSkip({ mode, skip_unchanged }: DeployOptions, system: string, context: JobContext): boolean {
  if (!skip_unchanged || isImpure(context.settings.rebuildArgs) || context.system.isSwitching()) return false;
  const { now, past } = context.journal.current();
  if (!isProven(past, mode) || (setsProfile(mode) && now.profile !== system) || baseOf(now) !== system) return false;
  const { running } = targetFor(system, context);
  // An activation puts a secret's file back.
  return now.running === running && !hasDamagedSecret(running, context.settings);
}

function wantsReboot({ reboot: mode }: DeployOptions, context: JobContext, needed: boolean = false): boolean {
  // Once a timeout is reported, the rollout has moved on, and a reboot would fall outside its wave.
  return mode && !context.job.dir.result.exists() ? needed || needsReboot(mode, context) : false;
}

async function requireConsent(pin: Pin, system: string | null, context: JobContext): Promise<void> {
  const objection = await runPreHook(pin.commit, system, context);
  if (objection) throw new Fault("hook_failed", `The pre-deploy hook ${objection}`, "Nothing has changed.");
}

function describeSuccess(action: DeployAction, { specialisation }: Target, generation: number | null): string {
  const name = generation === null ? "the new system" : `generation ${generation}`;
  if (action === "boot") return `The next boot starts ${name}`;
  const inside = specialisation ? `, in the specialisation ${specialisation}` : "";
  return action === "test" ? `Running the new system until the next boot${inside}` : `Switched to ${name}${inside}`;
}
