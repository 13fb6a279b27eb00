import { closeSync, fstatSync, lstatSync, openSync, readdirSync, readFileSync, readSync, type Stats } from "node:fs";
import { join } from "node:path";

export interface FileEntry {
  path: string;
  stats: Stats;
}

/** The names in a directory, or none where it cannot be read. */
export function namesIn(dir: string): string[] {
  try {
    return readdirSync(dir);
  } catch {
    return [];
  }
}

/** A directory's entries, or none where it cannot be read. Links are not followed. */
export function entriesOf(dir: string): FileEntry[] {
  try {
    return readdirSync(dir).flatMap((name) => {
      const path = join(dir, name);
      const stats = lstatSync(path, { throwIfNoEntry: false });
      return stats ? [{ path, stats }] : [];
    });
  } catch {
    return [];
  }
}

/** The regular files below a directory, at any depth. */
export function filesBelow(dir: string): FileEntry[] {
  return entriesOf(dir).flatMap((entry) => {
    if (entry.stats.isDirectory()) return filesBelow(entry.path);
    return entry.stats.isFile() ? [entry] : [];
  });
}

export function textOf(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

export function lastBytes(path: string, count: number): Buffer {
  const fd = openSync(path, "r");
  try {
    const bytes = Buffer.alloc(count);
    return bytes.subarray(0, readSync(fd, bytes, 0, count, Math.max(0, fstatSync(fd).size - count)));
  } finally {
    closeSync(fd);
  }
}
