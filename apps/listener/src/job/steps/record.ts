import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { type DeployAction, Fault, messageOf } from "@homelab-deploy/protocol";
import { addRoots, failedUnits, readUnits, type Snapshot } from "@homelab-deploy/rebuild";
import type { HostMemory } from "../../state/formats.ts";
import { bestEffort } from "../../state/stored-file.ts";
import type { Host } from "../host.ts";
import { SETTLE_MS } from "./verify.ts";

/** The host as it was before a change. */
export interface Before extends Snapshot {
  generations: number[];
  excusedUnits: string[];
  memory: HostMemory;
}

/** Time for an activation and its rollback, on top of the checks' own. */
const SWITCHING_MS = 60_000;

/** The last step that changes nothing: it notes the way back, and secures it. */
export async function record(action: DeployAction, rollsBack: boolean, host: Host): Promise<Before> {
  const { system, memory, reporter, settings } = host;
  const [excusedUnits] = await Promise.all([unitsInTrouble(host), secureCurrent(host)]);
  if (system.isSwitching()) {
    throw new Fault(
      "already_running",
      "Someone else is switching this host, so nothing was touched.",
      "Try again when they are done.",
    );
  }
  host.signal.throwIfAborted();

  const snapshot = system.snapshot();
  const before = {
    ...snapshot,
    generations: system.generations().map(({ number }) => number),
    excusedUnits,
    memory: memory.read(),
  };
  memory.beginChange(action, { ...snapshot, root: rootName(host) }, excusedUnits);
  const patienceMs = rollsBack ? settings.healthTimeoutMs + settings.confirmTimeoutMs + SWITCHING_MS : 0;
  reporter.emit({ type: "recorded", before: snapshot, patienceMs });
  reporter.phase("activate");
  await reporter.relayed();
  return before;
}

/** Keeps what the host has now from garbage collection. Called early, it costs the deploy no time. */
export function secureCurrent(host: Host): Promise<void> {
  const { running, profile } = host.system.snapshot();
  const paths = [...new Set([running, profile])].filter((path) => path !== null);
  const link = join(rootsDir(host), `${rootName(host)}.${host.rooted.size}`);
  const root = async (): Promise<void> => {
    mkdirSync(rootsDir(host), { recursive: true });
    if (paths.length > 0) await addRoots(link, paths, host.env);
  };
  const warn = (error: unknown): void =>
    host.reporter.warn(`the way back has no garbage collector root: ${messageOf(error)}`);
  const rooted = host.rooted.get(paths.join()) ?? root().catch(warn);
  host.rooted.set(paths.join(), rooted);
  return rooted;
}

/** Leaves only the roots of the way back. */
export async function pruneRoots(host: Host): Promise<void> {
  await Promise.all(host.rooted.values());
  bestEffort(() => {
    const kept = `${host.memory.read().previous?.root}.`;
    for (const name of readdirSync(rootsDir(host))) if (!name.startsWith(kept)) rmSync(join(rootsDir(host), name));
  });
}

/** A unit that has been restarted may be between two crashes right now. */
export async function unitsInTrouble({ system, env }: Host): Promise<string[]> {
  if (!system.hasSystemd) return [];
  const first = await readUnits(env);
  if (![...first.values()].some((unit) => unit.restarts > 0 && !unit.failed)) return failedUnits(first);
  await Bun.sleep(SETTLE_MS);
  const second = await readUnits(env);
  const restarted = [...second].filter(([name, unit]) => unit.restarts > (first.get(name)?.restarts ?? Infinity));
  return [...new Set([...failedUnits(first), ...failedUnits(second), ...restarted.map(([name]) => name)])];
}

function rootsDir({ settings }: Host): string {
  return join(settings.stateDir, "roots");
}

function rootName({ job }: Host): string {
  return `job-${job.record.sequence}`;
}
