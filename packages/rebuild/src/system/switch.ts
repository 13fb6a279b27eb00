import { existsSync, readFileSync, readlinkSync, rmSync } from "node:fs";
import { join } from "node:path";
import { type DeployAction, Fault } from "@homelab-deploy/protocol";
import type { Command, Environment, Exit } from "../process/run.ts";
import type { System } from "./system.ts";
import { systemctl } from "./units.ts";

/** The unit that nixos-rebuild switches in. Sharing it makes its switch and ours exclude each other. */
const SWITCH_UNIT = "nixos-rebuild-switch-to-configuration.service";
/** In /run, because the state directory may be full. */
const STATUS_FILE = `/run/homelab-deploy-switch-${crypto.randomUUID()}`;
const POLL_MS = 100;

/** What switch-to-configuration's exit statuses mean. The bash nixos-rebuild turns them all into 1. */
export const SWITCH_EXIT = { refused: 1, unitsFailed: 4, locked: 11, needsReboot: 100 } as const;

export function switchCommand(system: string, action: DeployAction, inUnit: boolean): Command["argv"] {
  const program = join(system, "bin/switch-to-configuration");
  if (!inUnit) return [program, action];
  const options = ["--service-type=exec", "--collect", "--pipe", "--wait", "--quiet", "--no-ask-password"];
  const script = '"$0" "$1"; status=$?; echo $status > "$2"; exit $status';
  const command = ["/bin/sh", "-c", script, program, action, STATUS_FILE].map((word) => word.split("$").join("$$"));
  return ["systemd-run", `--unit=${SWITCH_UNIT}`, ...options, "--setenv=LOCALE_ARCHIVE", "--", ...command];
}

/**
 * How the switch in the unit has ended. systemd-run cannot tell: it exits with 0 when the unit is stopped, as in a
 * shutdown, and at once when D-Bus restarts.
 */
export async function awaitSwitchExit(
  reported: Exit,
  outputFile: string,
  env: Environment,
  signal?: AbortSignal,
): Promise<Exit> {
  for (; await isOwnSwitch(outputFile, env).catch(() => true); await Bun.sleep(POLL_MS)) signal?.throwIfAborted();
  const status = existsSync(STATUS_FILE) ? readFileSync(STATUS_FILE, "utf8").trim() : "";
  rmSync(STATUS_FILE, { force: true });
  if (status) return { code: Number(status), signal: null };
  return reported.code === 0 ? { code: null, signal: "SIGTERM" } : reported;
}

/** Whether a switch has ended before it had started its units. It then leaves their list for the next one. */
export function hasUnitsToStart({ root }: System): boolean {
  return existsSync(join(root, "run/nixos/start-list"));
}

/** Refuses a real NixOS system under --system-root, because its switch would act on this machine itself. */
export function requireHarmless(target: string, { root }: System): void {
  if (root === "/" || !existsSync("/etc/NIXOS") || !existsSync(join(target, "nixos-version"))) return;
  throw new Fault(
    "not_activated",
    `--system-root is ${root}, but ${target} is a real NixOS system, which would switch this very machine.`,
    "Deploy stand-in systems to this listener, or leave out --system-root.",
  );
}

/** The process in the switch's unit, whoever has started it. It is there a moment before it takes the lock. */
export async function switchProcess(env: Environment): Promise<number | undefined> {
  if (!existsSync(`/run/systemd/transient/${SWITCH_UNIT}`)) return undefined;
  return Number(await systemctl(["show", "--value", "--property=MainPID", SWITCH_UNIT], env)) || undefined;
}

/**
 * Whether the running switch is this job's. Its unit outlives the process that started it, so the output file tells.
 */
export async function isOwnSwitch(outputFile: string, env: Environment): Promise<boolean> {
  const pid = await switchProcess(env);
  try {
    return pid !== undefined && readlinkSync(`/proc/${pid}/fd/2`) === outputFile;
  } catch {
    return false;
  }
}

export async function killSwitch(env: Environment): Promise<void> {
  // Both fail if the unit has just ended.
  await systemctl(["kill", "--signal=SIGKILL", SWITCH_UNIT], env).catch(() => {});
  await systemctl(["stop", SWITCH_UNIT], env).catch(() => {});
}

/** The units that a switch complains of, or undefined where it also complains of something else. */
export function unitsBlamed(output: string[]): string[] | undefined {
  const listed = output.flatMap(
    (line) => /^warning: the following units failed: (.*)/.exec(line)?.[1]?.split(/, ?/) ?? [],
  );
  const jobs = output.flatMap(
    (line) => /^Failed to (?:start|restart|reload|stop) (\S+?):?(?: |$)/.exec(line)?.[1] ?? [],
  );
  return listed.length === 0 || reportsFailedActivation(output) ? undefined : [...listed, ...jobs];
}

/** The mounts to which a switch has tried to apply new options. */
export function mountsReloaded(output: string[]): string[] {
  const names = output.flatMap((line) => /^reloading the following units: (.*)/.exec(line)?.[1]?.split(/, ?/) ?? []);
  return names.filter((name) => name.endsWith(".mount"));
}

/**
 * Failed units turn any exit status into 4, and systemd knows nothing of the activation script, so only the switch's own
 * words tell of that. Lines from a unit's journal never start like this.
 */
export function reportsFailedActivation(output: string[]): boolean {
  const words =
    /^(Failed to run activate script|Activation script snippet .* failed|warning: (the following user units|user activation))/;
  return output.some((line) => words.test(line));
}
