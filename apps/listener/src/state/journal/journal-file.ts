import { appendFileSync, readFileSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { sync } from "@homelab-deploy/files";
import { errnoOf, isRecord, parseJson } from "@homelab-deploy/protocol";
import { lastBytes } from "@homelab-deploy/rebuild";
import * as v from "valibot";
import { bestEffort, FORMAT_VERSION, replaceStateFile } from "../stored-file.ts";
import { Entry } from "./entries.ts";
import { replay } from "./past.ts";

/** At this size, the older half is replaced by what it adds up to. */
export const MAX_JOURNAL_BYTES = 128 * 1024;
const NEWLINE = 0x0a;

/** Entries on disk, one JSON line each. A crash or a full disk can cost only the line that is being written. */
export class JournalFile {
  constructor(readonly path: string) {}

  read(): Entry[] {
    return parse(this.bytes());
  }

  /** `durable` waits for the disk. */
  append(entry: Entry, durable: boolean): void {
    const size = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
    const afterTornLine = size > 0 && lastBytes(this.path, 1)[0] !== NEWLINE;
    appendFileSync(this.path, `${afterTornLine ? "\n" : ""}${lineOf(entry)}`, { mode: 0o600 });
    if (durable) for (const path of [this.path, dirname(this.path)]) sync(path);
    if (size > MAX_JOURNAL_BYTES) bestEffort(() => this.compact());
  }

  private compact(): void {
    const bytes = this.bytes();
    const cut = bytes.indexOf(NEWLINE, bytes.length - MAX_JOURNAL_BYTES / 2) + 1;
    const checkpoint = lineOf({ type: "checkpoint", at: Date.now(), past: replay(parse(bytes.subarray(0, cut))) });
    replaceStateFile(this.path, checkpoint + bytes.toString("utf8", cut), true);
  }

  private bytes(): Buffer {
    try {
      return readFileSync(this.path);
    } catch (error) {
      if (errnoOf(error) === "ENOENT") return Buffer.alloc(0);
      throw error;
    }
  }
}

function lineOf(entry: Entry): string {
  return `${JSON.stringify({ version: FORMAT_VERSION, ...entry })}\n`;
}

function parse(bytes: Buffer): Entry[] {
  return bytes
    .toString()
    .split("\n")
    .flatMap((line) => {
      const value = parseJson(line);
      const parsed = isRecord(value) && value.version === FORMAT_VERSION ? v.safeParse(Entry, value) : undefined;
      return parsed?.success ? [parsed.output] : [];
    });
}
