import { fstatSync, ftruncateSync, readSync } from "node:fs";
import { cleanLine, MAX_LINE_LENGTH } from "@homelab-deploy/protocol";

/** More than this between two reads is a flood, of which only the end is read. */
const WINDOW_BYTES = 256 * 1024;
/** Emptying the file can lose what is written at that instant, so it waits for a flood. */
const EMPTY_AT_BYTES = 8 * 1024 * 1024;
/** What is kept of a line until its end arrives. Escape sequences still count here. */
const MAX_RAW_LINE = 4 * MAX_LINE_LENGTH;

/** Turns a file that a command appends to into clean lines, in bounded memory and disk. */
export class OutputReader {
  private offset: number;
  private partial = "";
  private readonly decoder = new TextDecoder();

  constructor(
    private readonly fd: number,
    private readonly onLines: (lines: string[]) => void,
  ) {
    this.offset = fstatSync(fd).size;
  }

  read(): void {
    const { size } = fstatSync(this.fd);
    if (size <= this.offset) return;
    const from = Math.max(this.offset, size - WINDOW_BYTES);
    const bytes = Buffer.allocUnsafe(size - from);
    const length = readSync(this.fd, bytes, 0, bytes.length, from);
    const pieces = (this.partial + this.decoder.decode(bytes.subarray(0, length), { stream: true })).split(/\r\n?|\n/);
    if (from > this.offset) {
      // The first piece is the tail of some line, and may be the tail of a secret.
      pieces.splice(0, 1, `[${from - this.offset} bytes of output left out]`, ...(pieces.length > 1 ? [] : [""]));
    }
    this.offset = from + length;
    this.partial = pieces.pop()?.slice(0, MAX_RAW_LINE) ?? "";
    if (size > EMPTY_AT_BYTES) this.empty();
    this.deliver(pieces);
  }

  finish(): void {
    this.read();
    this.deliver([this.partial]);
    this.empty();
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
