import { closeSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";

export interface ReplaceOptions {
  /** Before the umask. 0o666 unless given. */
  mode?: number;
  /**
   * How much is on the disk when the call returns. After a power cut, `content` leaves the old file or the new one,
   * and `content and name` leaves the new one. With `nothing`, the file may be empty.
   */
  flush: "nothing" | "content" | "content and name";
}

/** Writes beside the file and then renames, so that a reader, a crash or a full disk never meets half a file. */
export function replaceFile(path: string, text: string, { mode = 0o666, flush }: ReplaceOptions): void {
  const staged = `${path}.${crypto.randomUUID()}.tmp`;
  try {
    writeFileSync(staged, text, { mode });
    if (flush !== "nothing") sync(staged);
    renameSync(staged, path);
    if (flush === "content and name") sync(dirname(path));
  } finally {
    rmSync(staged, { force: true });
  }
}

/** Waits until a file's content, or a directory's list of names, is on the disk. */
export function sync(path: string): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
