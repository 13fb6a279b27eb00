import { appendFileSync, closeSync, openSync, readSync, statSync } from "node:fs";
import { parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { JobEvent } from "./formats.ts";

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
    const { size } = this;
    if (size <= offset) return { events: [], next: offset };
    const bytes = Buffer.alloc(Math.min(size - offset, maxBytes));
    const fd = openSync(this.path, "r");
    try {
      readSync(fd, bytes, 0, bytes.length, offset);
    } finally {
      closeSync(fd);
    }
    const end = bytes.lastIndexOf("\n") + 1;
    const lines = bytes.toString("utf8", 0, end).split("\n").filter(Boolean);
    return { events: lines.map(parseJson).filter((event) => v.is(JobEvent, event)), next: offset + end };
  }
}
