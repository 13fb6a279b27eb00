import { appendFileSync, existsSync, mkdirSync, readFileSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { hostname } from "node:os";
import { dirname } from "node:path";
import { errnoOf, messageOf, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { Entry, RolloutPlan } from "./entries.ts";
import { RolloutRecord } from "./record.ts";

/**
 * A running client touches its record several times a second. After this long, its process id may belong to another
 * program.
 */
const STALE_AFTER_MS = 30_000;

/** The files of the rollouts that this process drives. */
const driven = new Set<string>();

/** One rollout's record on disk. Only the client that drives it appends; any other may read it, or cancel it. */
export class RecordFile {
  private broken = false;

  constructor(readonly path: string) {}

  get cancelPath(): string {
    return `${this.path}.cancel`;
  }

  /** Undefined where there is none, or one from a later release. A torn line costs only itself. */
  read(): RolloutRecord | undefined {
    if (!existsSync(this.path)) return undefined;
    const [first, ...rest] = readFileSync(this.path, "utf8").split("\n").map(parseJson);
    const plan = v.safeParse(RolloutPlan, first);
    if (!plan.success) return undefined;
    const record = new RolloutRecord(plan.output);
    for (const line of rest) {
      const entry = v.safeParse(Entry, line);
      if (entry.success) record.add(entry.output);
    }
    return record;
  }

  /**
   * Stores the record's entries from now on, and with `isNew` its plan first. `durable` ones outlast a power cut.
   * A disk that is full must not keep a fix from being deployed, so a failure is only reported, once.
   */
  claim(record: RolloutRecord, isNew: boolean, durable: boolean, onFailure: (message: string) => void): void {
    const store = (write: () => void): void => {
      try {
        if (!this.broken) write();
      } catch (error) {
        this.broken = true;
        onFailure(`Cannot keep this deploy's record in ${dirname(this.path)}: ${messageOf(error)}`);
      }
    };
    if (isNew) {
      store(() => {
        mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
        writeFileSync(this.path, JSON.stringify(record.plan), { mode: 0o600 });
      });
    }
    // Each entry starts its own line, so that none is joined to one that a crash has cut short.
    record.onEntry = (entry) =>
      store(() => appendFileSync(this.path, `\n${JSON.stringify(entry)}`, { flush: durable && entry.type === "sent" }));
    driven.add(this.path);
    record.add({ type: "client", machine: hostname(), pid: process.pid });
  }

  release(): void {
    driven.delete(this.path);
  }

  touch(): void {
    try {
      utimesSync(this.path, new Date(), new Date());
    } catch {
      // `claim` has already warned that the record cannot be written.
    }
  }

  /** Whether a client is still at work on it. */
  isDriven({ client, ending }: RolloutRecord): boolean {
    if (!client || ending) return false;
    const isHere = client.machine === hostname();
    if (isHere && client.pid === process.pid) return driven.has(this.path);
    const age = Date.now() - (statSync(this.path, { throwIfNoEntry: false })?.mtimeMs ?? 0);
    return Math.abs(age) < STALE_AFTER_MS && (!isHere || isAlive(client.pid));
  }

  get isCancelled(): boolean {
    return existsSync(this.cancelPath);
  }

  /** Its client starts no further step, now or after a restart. */
  cancel(): void {
    appendFileSync(this.cancelPath, "");
  }

  get isRolledBack(): boolean {
    return (statSync(this.cancelPath, { throwIfNoEntry: false })?.size ?? 0) > 0;
  }

  noteRollback(): void {
    writeFileSync(this.cancelPath, "rolled back\n");
  }
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return errnoOf(error) === "EPERM";
  }
}
