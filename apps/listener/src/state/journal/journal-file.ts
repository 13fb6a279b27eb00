import { appendFileSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { errnoOf, isRecord, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { bestEffort, FORMAT_VERSION, replaceFile, sync } from "../stored-file.ts";
import { Entry } from "./entries.ts";
import { replay } from "./past.ts";

/** At this size, the older half is replaced by what it adds up to. */
export const MAX_JOURNAL_BYTES = 128 * 1024;

/** Entries on disk, one JSON line each. A crash or a full disk can cost only the line that is being written. */
export class JournalFile {
  constructor(readonly path: string) {}

  read(): Entry[] {
    return parse(this.text());
  }

  /** `durable` waits for the disk. */
  append(entry: Entry, durable: boolean): void {
    const text = this.text();
    const afterTornLine = text !== "" && !text.endsWith("\n");
    appendFileSync(this.path, `${afterTornLine ? "\n" : ""}${lineOf(entry)}`, { mode: 0o600 });
    if (durable) for (const path of [this.path, dirname(this.path)]) sync(path);
    if (text.length > MAX_JOURNAL_BYTES) bestEffort(() => this.compact());
  }

  private compact(): void {
    const text = this.text();
    const cut = text.indexOf("\n", text.length - MAX_JOURNAL_BYTES / 2) + 1;
    const checkpoint = lineOf({ type: "checkpoint", at: Date.now(), past: replay(parse(text.slice(0, cut))) });
    replaceFile(this.path, checkpoint + text.slice(cut), true);
  }

  private text(): string {
    try {
      return readFileSync(this.path, "utf8");
    } catch (error) {
      if (errnoOf(error) === "ENOENT") return "";
      throw error;
    }
  }
}

function lineOf(entry: Entry): string {
  return `${JSON.stringify({ version: FORMAT_VERSION, ...entry })}\n`;
}

function parse(text: string): Entry[] {
  return text.split("\n").flatMap((line) => {
    const value = parseJson(line);
    const parsed = isRecord(value) && value.version === FORMAT_VERSION ? v.safeParse(Entry, value) : undefined;
    return parsed?.success ? [parsed.output] : [];
  });
}
