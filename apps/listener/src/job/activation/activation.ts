import { type DeployAction, Fault } from "@homelab-deploy/protocol";
import {
  type CommandResult,
  type Control,
  readUnits,
  reportsFailedActivation,
  type Snapshot,
  SWITCH_EXIT,
  specialisationOf,
  troubledUnits,
  unitsBlamed,
} from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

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
  { system, env }: JobContext,
): Promise<boolean> {
  if (!system.hasSystemd || reportsFailedActivation(output)) return false;
  // A unit that has recovered already, or was transient, shows only in the switch's list.
  if (unitsBlamed(output)) return true;
  const units = await readUnits(env, runningUnits);
  return (
    troubledUnits(units, runningUnits).length > 0 ||
    (!ambiguous && [...units.values()].some((unit) => unit.restarts > 0))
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

/** Tells a refusal from a failure of the system itself. `activated` is whether the activation script has run. */
export function asRefusal(fault: Fault, { exit }: CommandResult, activated: boolean): Fault {
  const refused = !activated && (exit.code === SWITCH_EXIT.refused || exit.code === SWITCH_EXIT.needsReboot);
  return refused ? new SwitchRefused(fault.code, fault.message) : fault;
}

/** The switch did not start, because another holds the lock. */
export class SwitchLocked extends Fault {
  constructor() {
    super("already_running", "Someone else is switching this host.", "Try again when they are done.");
  }
}
