import { appendFileSync, closeSync, openSync, readSync, statSync } from "node:fs";
import { parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { JobEvent } from "./formats.ts";

const NEWLINE = 0x0a;

/** A job's events, one JSON line each. The job appends, and whichever listener is running reads. */
export class EventLog {
  private torn = false;

  constructor(readonly path: string) {}

  /** A full disk costs the event, never the deploy. */
  append(event: JobEvent): void {
    try {
      appendFileSync(this.path, `${this.torn ? "\n" : ""}${JSON.stringify(event)}\n`, { mode: 0o600 });
      this.torn = false;
    } catch {
      this.torn = true;
    }
  }

  get size(): number {
    return statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
  }

  /** The whole lines from `offset` on, and where the next read starts. */
  readFrom(offset: number, maxBytes: number = Infinity): { events: JobEvent[]; next: number } {
    const { entries, next } = this.entriesFrom(offset, maxBytes);
    return { events: entries.map(({ event }) => event), next };
  }

  /** The same, with the offset at which each event starts. */
  entriesFrom(offset: number, maxBytes: number): { entries: { event: JobEvent; at: number }[]; next: number } {
    const bytes = this.read(offset, maxBytes);
    const entries: { event: JobEvent; at: number }[] = [];
    let start = 0;
    for (let end = bytes.indexOf(NEWLINE); end >= 0; end = bytes.indexOf(NEWLINE, start)) {
      const event = parseJson(bytes.toString("utf8", start, end));
      if (v.is(JobEvent, event)) entries.push({ event, at: offset + start });
      start = end + 1;
    }
    return { entries, next: offset + start };
  }

  /** Where the event that holds the byte at `offset` starts, looking back by at most `maxBytes`. */
  startOfEventAt(offset: number, maxBytes: number): number {
    const from = Math.max(0, offset - maxBytes);
    return from + this.read(from, offset - from).lastIndexOf(NEWLINE) + 1;
  }

  private read(offset: number, maxBytes: number): Buffer {
    const bytes = Buffer.alloc(Math.max(0, Math.min(this.size - offset, maxBytes)));
    if (bytes.length === 0) return bytes;
    const fd = openSync(this.path, "r");
    try {
      readSync(fd, bytes, 0, bytes.length, offset);
    } finally {
      closeSync(fd);
    }
    return bytes;
  }
}
