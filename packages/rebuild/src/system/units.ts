import { existsSync, readdirSync } from "node:fs";
import { cleanLine, Fault, type UnitState } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { capture, type Environment } from "../process/run.ts";

export interface Unit {
  /** Its own name, and then its aliases. */
  names?: string[];
  active: boolean;
  /** It has failed, or waits to be restarted after a crash. */
  failed: boolean;
  restarts: number;
  starting?: boolean;
  reloadFailed?: boolean;
  /** systemd refuses its file. */
  invalid?: boolean;
  /** Every switch and every boot starts it. */
  enabled?: boolean;
  /** It has not been started since the boot, and does not wait to be. */
  neverStarted?: boolean;
  /** Made by systemd-run, and so no part of the configuration. */
  transient?: boolean;
  /** Why it is not active, where that is its own design or the configuration's. */
  idle?: "unloaded" | "finished" | "on demand" | "condition" | undefined;
  /** The units that pull it in. */
  wantedBy?: string[];
  /** The timers, sockets and paths that start it. */
  triggeredBy?: string[];
  /** The units without which it cannot start. */
  requires?: string[];
  /** The units that cannot start without it. */
  neededBy?: string[];
  /** The units that never run beside it. */
  conflicts?: string[];
}

const DEADLINE_MS = 30_000;
const ACTIVE = ["active", "reloading", "refreshing"];
const PROPERTIES = [
  "Names,LoadState,ActiveState,SubState,Result,NRestarts,ReloadResult,Transient,Type,RemainAfterExit",
  "ConditionResult,ConditionTimestampMonotonic,TriggeredBy,WantedBy,RequiredBy,UpheldBy,Requires,Requisite,BindsTo",
  "RequisiteOf,BoundBy,InactiveExitTimestampMonotonic,Job,Conflicts,ConflictedBy",
];
const STARTED_TARGETS = ["multi-user", "timers", "sockets", "paths"].map((name) => `${name}.target`);

const Listing = v.array(v.object({ unit: v.string(), load: v.string(), active: v.string(), sub: v.string() }));

/**
 * Every unit that systemd has loaded, and those in `ranBefore`. A unit's details take milliseconds to read, so only
 * those have them that may be in trouble. Aliases are among the details, and `required` names that may be one.
 */
export async function readUnits(
  env: Environment,
  ranBefore: string[] = [],
  required: string[] = [],
): Promise<Map<string, Unit>> {
  const listed = await listLoaded(env);
  const units = new Map<string, Unit>(
    listed.map(({ unit, active }) => [
      unit,
      { active: ACTIVE.includes(active), failed: active === "failed", restarts: 0 },
    ]),
  );
  const byAlias = required.some((name) => !units.has(name) && !units.has(`${name}.service`));
  const enabled = enabledUnits();
  const suspects = listed.filter(
    ({ unit, load, active }) =>
      load !== "loaded" ||
      (active === "inactive" ? enabled.has(unit) : active !== "active" || unit.endsWith(".service") || byAlias),
  );

  const asked = new Set<string>();
  let next = [...suspects.map(({ unit }) => unit), ...ranBefore.filter((name) => !units.get(name)?.active)];
  while (next.length > 0) {
    const shown = await show([...new Set(next)], env);
    for (const name of next) asked.add(name);
    for (const [name, unit] of shown) units.set(name, unit);
    // What cannot start takes down the units that need it.
    const needing = [...shown.values()].flatMap((unit) => (unit.active ? [] : (unit.neededBy ?? [])));
    next = needing.filter((name) => !asked.has(name) && !units.get(name)?.active);
  }
  return units;
}

/** How often each service has been restarted, for a comparison a moment later. One that has done its work is left out. */
export async function readRestarts(env: Environment): Promise<Map<string, Pick<Unit, "restarts">>> {
  const services = (await listLoaded(env)).filter(({ unit, sub }) => unit.endsWith(".service") && sub !== "exited");
  const started = services.flatMap(({ unit, active }) => (active === "inactive" ? [] : unit));
  const shown = started.length > 0 ? await show(started, env) : [];
  return new Map<string, Pick<Unit, "restarts">>([
    ...services.map(({ unit }) => [unit, { restarts: 0 }] as const),
    ...shown,
  ]);
}

/** The services, and the units of other types that have failed. The failed ones come first. */
export async function listUnits(env: Environment): Promise<UnitState[]> {
  const names = (await listLoaded(env)).flatMap(({ unit, load, active }) =>
    active === "failed" || (unit.endsWith(".service") && (load !== "not-found" || active !== "inactive")) ? unit : [],
  );
  const properties = "--property=Id,ActiveState,SubState,Result,NRestarts,StateChangeTimestamp";
  const shown = await systemctl(["show", "--timestamp=unix", properties, "--", ...names], env);
  const units = blocksOf(shown).map((read): UnitState => {
    const { failed, restarts } = parseUnit(read);
    const changedAt = 1000 * Number(read("StateChangeTimestamp").slice(1));
    const age_ms = changedAt > 0 ? Math.max(0, Date.now() - changedAt) : null;
    return { name: read("Id"), state: read("ActiveState"), detail: read("SubState"), failed, age_ms, restarts };
  });
  return units.filter(({ name }) => name).sort((a, b) => Number(b.failed) - Number(a.failed));
}

/** An id of each unit's present run, in the order of `names`. A restart gives a new one. */
export async function readInvocations(names: string[], env: Environment): Promise<string[]> {
  const shown = await systemctl(["show", "--property=Id,InvocationID", "--", ...names], env);
  return blocksOf(shown).map((read) => read("InvocationID"));
}

/** Whether systemd is still starting the units of this boot. */
export async function isBooting(env: Environment): Promise<boolean> {
  return ["initializing", "starting"].includes(await systemState(env));
}

export async function isShuttingDown(env: Environment): Promise<boolean> {
  return (await systemState(env)) === "stopping";
}

async function systemState(env: Environment): Promise<string> {
  const argv: [string, string] = ["systemctl", "is-system-running"];
  const { stdout } = await capture({ argv, env, signal: AbortSignal.timeout(DEADLINE_MS) });
  return stdout.trim();
}

/** systemd has refused a question, or was not there to answer, as while it executes itself anew. */
export class SystemctlFault extends Fault {}

export async function systemctl(args: string[], env: Environment): Promise<string> {
  const done = await capture({
    argv: ["systemctl", ...args],
    env: { ...env, SYSTEMD_COLORS: "0" },
    signal: AbortSignal.timeout(DEADLINE_MS),
  });
  if (done.code !== 0)
    throw new SystemctlFault("internal_error", `systemctl ${args[0]} has failed: ${cleanLine(done.stderr)}`);
  return done.stdout;
}

async function show(names: string[], env: Environment): Promise<Map<string, Unit>> {
  const shown = await systemctl(["show", `--property=${PROPERTIES.join()}`, "--", ...names], env);
  const units = new Map<string, Unit>();
  for (const read of blocksOf(shown)) {
    const unit = parseUnit(read);
    for (const name of unit.names ?? []) units.set(name, unit);
  }
  return units;
}

async function listLoaded(env: Environment): Promise<v.InferOutput<typeof Listing>> {
  return v.parse(Listing, JSON.parse(await systemctl(["list-units", "--all", "--output=json"], env)));
}

/** Read from the links, because asking systemd would take a round of its own. */
function enabledUnits(): Set<string> {
  const dirs = STARTED_TARGETS.map((target) => `/etc/systemd/system/${target}.wants`);
  return new Set(dirs.flatMap((dir) => (existsSync(dir) ? readdirSync(dir) : [])));
}

/** For each unit that `systemctl show` has printed, a reader of its properties. */
function blocksOf(shown: string): ((property: string) => string)[] {
  return shown.split("\n\n").map((block) => {
    const properties = new Map(block.split("\n").map((line) => line.split(/=(.*)/, 2) as [string, string]));
    return (property) => properties.get(property) ?? "";
  });
}

function parseUnit(read: (property: string) => string): Unit {
  const crashed = read("SubState").startsWith("auto-restart") && read("Result") !== "success";
  const active = ACTIVE.includes(read("ActiveState"));
  const listed = (...properties: string[]): string[] => properties.flatMap((property) => namesIn(read(property)));
  return {
    names: listed("Names"),
    active,
    failed: read("ActiveState") === "failed" || crashed,
    restarts: Number(read("NRestarts")),
    starting: read("ActiveState") === "activating" && !read("SubState").startsWith("auto-restart"),
    reloadFailed: active && !["", "success"].includes(read("ReloadResult")),
    invalid: ["bad-setting", "error"].includes(read("LoadState")),
    enabled: listed("WantedBy").some((name) => STARTED_TARGETS.includes(name)),
    neverStarted: read("ActiveState") === "inactive" && read("InactiveExitTimestampMonotonic") === "0" && !read("Job"),
    transient: read("Transient") === "yes",
    idle: active ? undefined : whyIdle(read),
    wantedBy: listed("WantedBy", "RequiredBy", "UpheldBy"),
    triggeredBy: listed("TriggeredBy"),
    neededBy: listed("RequiredBy", "RequisiteOf", "BoundBy"),
    conflicts: listed("Conflicts", "ConflictedBy"),
    requires: listed("Requires", "Requisite", "BindsTo"),
  };
}

function whyIdle(read: (property: string) => string): Unit["idle"] {
  if (["not-found", "masked"].includes(read("LoadState"))) return "unloaded";
  if (read("ConditionResult") === "no" && read("ConditionTimestampMonotonic") !== "0") return "condition";
  if (read("Type") === "oneshot" && read("RemainAfterExit") !== "yes") return "finished";
  return read("TriggeredBy") ? "on demand" : undefined;
}

/** systemctl quotes a name that holds a backslash. */
function namesIn(list: string): string[] {
  return list.replaceAll('"', "").replaceAll("\\\\", "\\").split(" ").filter(Boolean);
}
