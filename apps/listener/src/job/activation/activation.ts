import { type DeployAction, Fault } from "@homelab-deploy/protocol";
import {
  type CommandResult,
  type Control,
  type Exit,
  matchesUnit,
  mountsReloaded,
  readUnits,
  reportsFailedActivation,
  type Snapshot,
  SWITCH_EXIT,
  specialisationOf,
  systemctl,
  troubledUnits,
  unitsBlamed,
} from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";
import { withoutWithheld } from "../steps/quote-units.ts";
import { checksOf } from "../steps/verify.ts";

/** The links that a change is to bring about. */
export interface Target extends Snapshot {
  specialisation?: string | undefined;
}

/** A way to put a system in place. Each step throws unless the links then show that it has worked. */
export interface Activation {
  /** Whether `start` moves the boot default too, before anything is verified. */
  commitsEarly: boolean;
  /** Whether the system that ends up in place is sure to be the target. */
  exact: boolean;
  /** Returns the switch's complaint about units, which their state then confirms or lifts. */
  start(action: DeployAction, runningUnits: string[]): Promise<Fault | undefined>;
  /** Makes the system the boot default. */
  commit(): Promise<void>;
  dryRun(control: Control): Promise<CommandResult>;
}

export function targetFor(system: string, context: JobContext): Target {
  const name = context.wantedSpecialisation();
  const running = name === undefined ? null : specialisationOf(system, name);
  if (name !== undefined && !running)
    context.reporter.warn(`this system has no specialisation "${name}", so its base configuration is used`);
  return { running: running ?? system, profile: system, generation: null, specialisation: running ? name : undefined };
}

/**
 * Whether a switch that has exited non-zero went through, with only units to blame. `ambiguous` is for the status 1 of
 * the bash nixos-rebuild, which stands for every failure, and so needs a unit to point at.
 */
export async function blamesUnits(
  { output }: CommandResult,
  ambiguous: boolean,
  runningUnits: string[],
  context: JobContext,
): Promise<boolean> {
  const { system, env } = context;
  if (!system.hasSystemd || reportsFailedActivation(output) || !(await canRemount(output, context))) return false;
  // A unit that has recovered already, or was transient, shows only in the switch's list.
  if (unitsBlamed(output)) return true;
  const units = await readUnits(env, runningUnits);
  return (
    troubledUnits(units, runningUnits).length > 0 ||
    (!ambiguous && [...units.values()].some((unit) => unit.restarts > 0))
  );
}

/** systemd keeps no record of a failed remount, so only another try can tell. */
async function canRemount(output: string[], context: JobContext): Promise<boolean> {
  const mounts = mountsReloaded(output).filter((name) => !matchesUnit(name, checksOf(context).ignoredUnits ?? []));
  return (
    mounts.length === 0 ||
    systemctl(["reload", "--", ...mounts], context.env).then(
      () => true,
      () => false,
    )
  );
}

export function requireLink(command: string, part: "running" | "profile", meant: string | null, now: Snapshot): void {
  if (now[part] === meant) return;
  const verb = part === "running" ? "it runs" : "its boot default is";
  throw new Fault(
    "not_activated",
    `${command} succeeded, but ${verb} ${now[part] ?? "no system"} and not ${meant}.`,
    "Check that nothing else switches this host, and the listener's --rebuild-arg.",
  );
}

/** The switch has declined to replace the running system, or could not install the bootloader. */
export class SwitchRefused extends Fault {}

/** What a failed switch is reported as. `activated` is whether the activation script has run. */
export function switchFault({ code, message }: Fault, exit: Exit, activated: boolean, context: JobContext): Fault {
  const refused = !activated && (exit.code === SWITCH_EXIT.refused || exit.code === SWITCH_EXIT.needsReboot);
  return refused ? new SwitchRefused(code, message) : new Fault(code, withoutWithheld(message, context));
}

/** The switch did not start, because another holds the lock. */
export class SwitchLocked extends Fault {
  constructor() {
    super("already_running", "Someone else is switching this host.", "Try again when they are done.");
  }
}
