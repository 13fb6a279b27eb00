import { join } from "node:path";
import type { Reply } from "@homelab-deploy/protocol";
import { System } from "@homelab-deploy/rebuild";
import type { JobRecord, JobSettings } from "../formats.ts";
import { HostFile } from "../host-file.ts";
import { bestEffort } from "../stored-file.ts";
import type { End, Entry, Observation, Past } from "./entries.ts";
import { JournalFile } from "./journal-file.ts";
import { fromFlags, toFlags } from "./legacy-flags.ts";
import { replay, withObservation } from "./past.ts";

type Undated<T> = T extends unknown ? Omit<T, "at"> : never;

/**
 * What a host was about to do and what it then found. The running job writes it, and the listener only while none runs.
 * An instance reads the file once, so it lasts for one job or one request.
 */
export class Journal {
  private readonly file: JournalFile;
  private readonly hostFile: HostFile;
  private readonly system: System;
  private loaded: Entry[] | undefined;
  private known: Past | undefined;
  /** What a listener from before the journal has left, until it is written here. */
  private imported: Past | undefined;

  constructor(settings: JobSettings) {
    this.file = new JournalFile(join(settings.stateDir, "journal.jsonl"));
    this.hostFile = new HostFile(settings);
    this.system = new System(settings.systemRoot);
  }

  /** As it was last written, with the change that is under way. */
  get recorded(): Past {
    if (!this.known) {
      this.imported = this.readFlags();
      this.known = this.imported ?? replay(this.entries);
    }
    return this.known;
  }

  /** The links, and the past that has led to them. Not for a host in the middle of a change. */
  current(): { now: Observation; past: Past } {
    const now = this.observe();
    return { now, past: withObservation(this.recorded, now) };
  }

  observe(): Observation {
    const { open, seen } = this.recorded;
    return {
      ...this.system.snapshot(),
      bootId: this.system.bootId(),
      newest: this.system.generations().at(-1)?.number ?? 0,
      // After a `test`, no generation leads to the specialisation's parent.
      specialisation: this.system.specialisation([open?.target?.profile, seen?.specialisation?.parent]),
    };
  }

  /** Notes a switch by hand or a boot, before another can hide it. */
  catchUp(): void {
    const { now, past } = this.current();
    if (this.imported || !Bun.deepEquals(past, this.recorded)) this.append({ type: "found", now });
  }

  append(undated: Undated<Exclude<Entry, End>>): void {
    const entry = { ...undated, at: Date.now() };
    const past = this.recorded;
    if (this.imported) {
      this.file.append({ type: "checkpoint", at: entry.at, past }, true);
      // This marks the flags as a copy of the journal. Otherwise they would be imported again, over the entries that
      // follow.
      this.writeFlags(past);
      this.imported = undefined;
    }
    this.file.append(entry, entry.type !== "found" && entry.type !== "kept");
    this.known = replay([entry], past);
    bestEffort(() => this.writeFlags(this.recorded));
  }

  end({ id, created }: JobRecord, reply: Reply, at: number): void {
    // A plan can be far larger than the journal.
    const entry: End = { type: "end", at, job: id, created, reply: { ...reply, plan: undefined } };
    this.file.append(entry, false);
    this.loaded?.push(entry);
  }

  endOf({ id, created }: JobRecord): End | undefined {
    return this.entries.findLast(
      (entry): entry is End => entry.type === "end" && entry.job === id && entry.created === created,
    );
  }

  private get entries(): Entry[] {
    this.loaded ??= this.file.read();
    return this.loaded;
  }

  /** The flags count where an old listener wrote them last, or where the journal is lost. */
  private readFlags(): Past | undefined {
    const stored = this.hostFile.read();
    if (stored) {
      const isCopy = stored.fromJournal && this.entries.some(({ type }) => type !== "end");
      return isCopy ? undefined : fromFlags(stored, this.system.bootId());
    }
    // Damaged flags may have told of a switch that failed.
    const unsettled = { running: true, profile: true };
    return this.hostFile.exists() ? { ...replay(this.entries), unsettled } : undefined;
  }

  private writeFlags(past: Past): void {
    this.hostFile.writeFlags(toFlags(past, this.system.generations()));
  }
}
