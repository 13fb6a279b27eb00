import { fstatSync, ftruncateSync, readSync } from "node:fs";
import { cleanLine, MAX_LINE_LENGTH } from "@homelab-deploy/protocol";

/** More than this between two reads is a flood, of which only the end is read. */
const WINDOW_BYTES = 256 * 1024;
/** Emptying the file can lose what is written at that instant, so it waits for a flood. */
const EMPTY_AT_BYTES = 8 * 1024 * 1024;
const MUST_EMPTY_AT_BYTES = 4 * EMPTY_AT_BYTES;
/** What is kept of a line until its end arrives. Escape sequences still count here. */
const MAX_RAW_LINE = 4 * MAX_LINE_LENGTH;

/** Turns a file that a command appends to into clean lines, in bounded memory and disk. */
export class OutputReader {
  private offset: number;
  private partial = "";
  private lastBytes = Buffer.alloc(0);
  private readonly decoder = new TextDecoder();

  constructor(
    private readonly fd: number,
    private readonly onLines: (lines: string[]) => void,
  ) {
    this.offset = fstatSync(fd).size;
  }

  read(): void {
    const { size } = fstatSync(this.fd);
    // `echo > /dev/stderr` empties the file, and may already have filled it past the old end.
    if (!this.continuesAtOffset()) [this.offset, this.partial] = [0, ""];
    if (size <= this.offset) return;
    const from = Math.max(this.offset, size - WINDOW_BYTES);
    const bytes = Buffer.allocUnsafe(size - from);
    const length = readSync(this.fd, bytes, 0, bytes.length, from);
    const skipped = from - this.offset;
    this.offset = from + length;
    // The file is emptied right after the read, because whatever is written in between is lost.
    if (size > EMPTY_AT_BYTES && (size > MUST_EMPTY_AT_BYTES || fstatSync(this.fd).size === size)) this.empty();
    const pieces = (this.partial + this.decoder.decode(bytes.subarray(0, length), { stream: true })).split(/\r\n?|\n/);
    if (skipped > 0) {
      // The first piece is the tail of some line, and may be the tail of a secret.
      pieces.splice(0, 1, `[${skipped} bytes of output left out]`, ...(pieces.length > 1 ? [] : [""]));
    }
    this.lastBytes = Buffer.from(bytes.subarray(Math.max(0, length - 32), length));
    this.partial = pieces.pop()?.slice(0, MAX_RAW_LINE) ?? "";
    this.deliver(pieces);
  }

  finish(): void {
    this.read();
    this.deliver([this.partial]);
    this.empty();
  }

  private continuesAtOffset(): boolean {
    if (this.offset === 0) return true;
    const found = Buffer.alloc(this.lastBytes.length);
    readSync(this.fd, found, 0, found.length, this.offset - found.length);
    return found.equals(this.lastBytes);
  }

  private empty(): void {
    ftruncateSync(this.fd, 0);
    this.offset = 0;
  }

  private deliver(pieces: string[]): void {
    const lines = pieces.map((piece) => cleanLine(piece.slice(0, MAX_RAW_LINE)).trimEnd()).filter(Boolean);
    if (lines.length > 0) this.onLines(lines);
  }
}
