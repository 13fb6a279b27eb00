import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import * as v from "valibot";

/** Names one process for good: a pid alone is reused, after a reboot above all. */
export const ProcessId = v.object({ pid: v.number(), started: v.string(), boot: v.string() });
export type ProcessId = v.InferOutput<typeof ProcessId>;

/** Every process of one command carries this variable, which finds those that left their parent and session. */
export const TREE_VARIABLE = "HOMELAB_DEPLOY_TREE";

const GRACE_MS = 2000;
/** A process in uninterruptible sleep outlasts even SIGKILL. */
const GIVE_UP_MS = 10_000;
const POLL_MS = 25;

interface Stat {
  pid: number;
  parent: number;
  session: number;
  started: string;
}

export function bootId(): string {
  return readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();
}

export function ownProcessId(): ProcessId {
  return { pid: process.pid, started: readStat(process.pid)?.started ?? "", boot: bootId() };
}

export function isAlive({ pid, started, boot }: ProcessId): boolean {
  return boot === bootId() && readStat(pid)?.started === started;
}

/** Ends every process of a command with SIGTERM, and then SIGKILL. `leader` must still be our child. */
export async function endTree(tree: string, leader?: number): Promise<void> {
  const members = new Map<number, string>();
  const asked = new Set<number>();
  const since = performance.now();
  while (findMembers(members, tree, leader) && performance.now() - since < GIVE_UP_MS) {
    const late = performance.now() - since > GRACE_MS;
    for (const pid of members.keys()) {
      if (late || !asked.has(pid)) signal(pid, late ? "SIGKILL" : "SIGTERM");
      asked.add(pid);
    }
    await sleep(POLL_MS);
  }
}

/** Ends what is left of a command's own session, and spares what it has set apart. systemd does this for a unit. */
export function endSession(tree: string, session: number): void {
  for (const stat of allProcesses())
    if (stat.session === session && carries(stat.pid, tree)) signal(stat.pid, "SIGKILL");
}

/** Brings `members` up to date. A member stays one when its parent dies. */
function findMembers(members: Map<number, string>, tree: string, leader: number | undefined): boolean {
  const all = allProcesses();
  const living = new Map(all.map((stat) => [stat.pid, stat.started]));
  for (const [pid, started] of members) if (living.get(pid) !== started) members.delete(pid);
  for (const { pid, session, started } of all) {
    if (session === leader || carries(pid, tree)) members.set(pid, started);
  }
  for (let size = -1; size !== members.size; ) {
    size = members.size;
    for (const { pid, parent, started } of all) if (members.has(parent)) members.set(pid, started);
  }
  members.delete(process.pid);
  return members.size > 0;
}

function allProcesses(): Stat[] {
  return readdirSync("/proc").flatMap((name) => (/^\d+$/.test(name) ? (readStat(Number(name)) ?? []) : []));
}

function carries(pid: number, tree: string): boolean {
  return readProc(pid, "environ")?.includes(`${TREE_VARIABLE}=${tree}\0`) ?? false;
}

function readStat(pid: number): Stat | undefined {
  const text = readProc(pid, "stat");
  // The command's name comes before these fields and may hold spaces and brackets.
  const fields = text?.slice(text.lastIndexOf(")") + 2).split(" ");
  if (!fields || fields[0] === "Z" || fields[0] === "X") return undefined;
  return { pid, parent: Number(fields[1]), session: Number(fields[3]), started: fields[19] ?? "" };
}

function readProc(pid: number, file: string): string | undefined {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "latin1");
  } catch {
    return undefined;
  }
}

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended by itself.
  }
}
