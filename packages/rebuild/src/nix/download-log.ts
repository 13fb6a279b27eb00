import { cleanLine, parseJson } from "@homelab-deploy/protocol";
import * as v from "valibot";

// Nix's numbers for its activities, results and levels.
const COPY_PATH = 100;
const SET_EXPECTED = 106;
const INFO = 3;

const PREFIX = "@nix ";
/** Nix writes one for every few kilobytes, too many to parse in full. Its keys are always sorted. */
const PROGRESS = /^@nix \{"action":"result","fields":\[(\d+),[\d,]*\],"id":(\d+),"type":105\}/;
/** Warnings that our own options cause, because each version of Nix knows only some of them. */
const NOISE = /unknown setting '(download-buffer-size|max-substitution-jobs)'|download buffer is full/;

const Event = v.object({
  action: v.string(),
  id: v.optional(v.number(), 0),
  type: v.optional(v.number()),
  level: v.optional(v.number(), 0),
  msg: v.optional(v.string()),
  text: v.optional(v.string()),
  fields: v.optional(v.array(v.unknown()), []),
});

/** Reads Nix's `internal-json` log. Bytes are those of NARs, before compression. */
export class DownloadLog {
  done = 0;
  private expected = 0;
  private readonly copies = new Map<number, string>();
  /** By path, because one that fails may start again from another cache. */
  private readonly copied = new Map<string, number>();

  get total(): number {
    return Math.max(this.expected, this.done);
  }

  /** Returns what the line has to say to a person. */
  read(line: string): string[] {
    const progress = PROGRESS.exec(line);
    if (progress) {
      this.advance(this.copies.get(Number(progress[2])), Number(progress[1]));
      return [];
    }
    if (!line.startsWith(PREFIX)) return readable(line);
    const parsed = v.safeParse(Event, parseJson(line.slice(PREFIX.length)));
    if (!parsed.success) return [];
    const { action, id, type, level, msg, text, fields } = parsed.output;
    if (action === "start" && type === COPY_PATH) this.copies.set(id, String(fields[0]));
    if (action === "stop") this.copies.delete(id);
    if (action === "result" && type === SET_EXPECTED && fields[0] === COPY_PATH)
      this.expected = Math.max(this.expected, Number(fields[1]));
    return level <= INFO ? readable(msg ?? text ?? "") : [];
  }

  private advance(path: string | undefined, bytes: number): void {
    if (path === undefined) return;
    const before = this.copied.get(path) ?? 0;
    if (!(bytes > before)) return;
    this.copied.set(path, bytes);
    this.done += bytes - before;
  }
}

function readable(text: string): string[] {
  if (!text) return [];
  const lines = text.split("\n").map((line) => cleanLine(line).trimEnd());
  return lines.filter((line) => line && !NOISE.test(line));
}
