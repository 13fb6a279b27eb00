import { cleanLine, Fault } from "@homelab-deploy/protocol";
import { capture, type Environment } from "../process/run.ts";

export interface Unit {
  active: boolean;
  /** It has failed, or waits to be restarted after a crash. */
  failed: boolean;
  restarts: number;
  reloadFailed?: boolean;
  /** Made by systemd-run, and so no part of the configuration. */
  transient?: boolean;
  /** Why it is not active, where that is its own design or the configuration's. */
  idle?: "unloaded" | "finished" | "on demand" | "condition" | undefined;
  /** The units that pull it in. */
  wantedBy?: string[];
  /** The units without which it cannot start. */
  requires?: string[];
}

const DEADLINE_MS = 30_000;
const PROPERTIES = [
  "Names,LoadState,ActiveState,SubState,Result,NRestarts,ReloadResult,Transient,Type,RemainAfterExit",
  "ConditionResult,ConditionTimestampMonotonic,TriggeredBy,WantedBy,RequiredBy,UpheldBy,Requires,Requisite,BindsTo",
];

/** Every unit that systemd has loaded, by each of its names. It forgets an idle one, unless `also` names it. */
export async function readUnits(env: Environment, also: string[] = []): Promise<Map<string, Unit>> {
  const units = await show(["*"], env);
  const forgotten = also.filter((name) => !units.has(name));
  return forgotten.length > 0 ? new Map([...(await show(forgotten, env)), ...units]) : units;
}

/** Whether systemd is still starting the units of this boot. */
export async function isBooting(env: Environment): Promise<boolean> {
  const argv: [string, string] = ["systemctl", "is-system-running"];
  const { stdout } = await capture({ argv, env, signal: AbortSignal.timeout(DEADLINE_MS) });
  return ["initializing", "starting"].includes(stdout.trim());
}

export async function systemctl(args: string[], env: Environment): Promise<string> {
  const done = await capture({ argv: ["systemctl", ...args], env, signal: AbortSignal.timeout(DEADLINE_MS) });
  if (done.code !== 0) throw new Fault("internal_error", `systemctl ${args[0]} has failed: ${cleanLine(done.stderr)}`);
  return done.stdout;
}

async function show(patterns: string[], env: Environment): Promise<Map<string, Unit>> {
  const shown = await systemctl(["show", "--all", `--property=${PROPERTIES.join()}`, "--", ...patterns], env);
  const units = new Map<string, Unit>();
  for (const block of shown.split("\n\n")) {
    const properties = new Map(block.split("\n").map((line) => line.split(/=(.*)/, 2) as [string, string]));
    const read = (property: string): string => properties.get(property) ?? "";
    const unit = parseUnit(read);
    for (const name of namesIn(read("Names"))) units.set(name, unit);
  }
  return units;
}

function parseUnit(read: (property: string) => string): Unit {
  const crashed = read("SubState").startsWith("auto-restart") && read("Result") !== "success";
  const active = ["active", "reloading", "refreshing"].includes(read("ActiveState"));
  const listed = (...properties: string[]): string[] => properties.flatMap((property) => namesIn(read(property)));
  return {
    active,
    failed: read("ActiveState") === "failed" || crashed,
    restarts: Number(read("NRestarts")),
    reloadFailed: active && !["", "success"].includes(read("ReloadResult")),
    transient: read("Transient") === "yes",
    idle: active ? undefined : whyIdle(read),
    wantedBy: listed("WantedBy", "RequiredBy", "UpheldBy"),
    requires: listed("Requires", "Requisite", "BindsTo"),
  };
}

function whyIdle(read: (property: string) => string): Unit["idle"] {
  if (["not-found", "masked"].includes(read("LoadState"))) return "unloaded";
  if (read("ConditionResult") === "no" && read("ConditionTimestampMonotonic") !== "0") return "condition";
  if (read("Type") === "oneshot" && read("RemainAfterExit") !== "yes") return "finished";
  // A service that restarts whenever it ends is between two runs.
  if (read("SubState").startsWith("auto-restart")) return "finished";
  return read("TriggeredBy") ? "on demand" : undefined;
}

/** systemctl quotes a name that holds a backslash. */
function namesIn(list: string): string[] {
  return list.replaceAll('"', "").replaceAll("\\\\", "\\").split(" ").filter(Boolean);
}
