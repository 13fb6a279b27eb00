// A secret's file at its declared path. That may lie in a directory of a service's user, who must not redirect root.
import {
  closeSync,
  constants,
  fchmodSync,
  fchownSync,
  fstatSync,
  fsyncSync,
  linkSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  type Stats,
  writeFileSync,
} from "node:fs";
import { basename } from "node:path";
import { errnoOf, messageOf, Problem } from "@homelab-deploy/protocol";
import type { Permissions } from "./accounts.ts";

const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY } = constants;

export interface Found {
  /** It holds the value that it was compared with. */
  same: boolean;
  stats: Stats;
}

export class SecretFile {
  constructor(
    private readonly root: string,
    private readonly path: string,
  ) {}

  /** Undefined where there is no such file. A link in its place is never followed. */
  compare(value: Buffer): Found | undefined {
    return this.inDirectory(false, (dir) => {
      const file = `${dir}/${basename(this.path)}`;
      if (!statsOf(file)?.isFile()) return undefined;
      return withFile(openSync(file, O_RDONLY | O_NOFOLLOW | O_NONBLOCK), (fd) => {
        const stats = fstatSync(fd);
        return { same: stats.size === value.length && readFileSync(fd).equals(value), stats };
      });
    });
  }

  /**
   * A reader sees the old value or the new, and never one with other permissions than its own.
   * With `keepEarlier`, what is there now stays beside it, for a rollback to the system whose file that is.
   */
  replace(value: Buffer, { uid, gid, mode }: Permissions, keepEarlier: boolean): Stats | undefined {
    return this.inDirectory(true, (dir) => {
      const file = `${dir}/${basename(this.path)}`;
      const found = statsOf(file);
      if (found?.isDirectory()) throw new Problem("A directory is in its place.", "Declare the path of a file.");
      if (found && keepEarlier) this.keepEarlier(dir, found);
      // Always the same name, so that the next install clears what a crash has left.
      const staged = `${dir}/.${basename(this.path)}.new`;
      rmSync(staged, { force: true });
      try {
        return withFile(openSync(staged, "wx", 0o400), (fd) => {
          writeFileSync(fd, value);
          fchownSync(fd, uid, gid);
          fchmodSync(fd, mode);
          fsyncSync(fd);
          renameSync(staged, file);
          return fstatSync(fd);
        });
      } finally {
        rmSync(staged, { force: true });
      }
    });
  }

  /**
   * Removes the file with this mark, and puts back what was there before it. Any other file stays, because sops-nix or
   * agenix may have taken the path over. Returns whether one does.
   */
  remove(mark: string): boolean {
    const isTakenOver = this.inDirectory(false, (dir) => {
      const file = `${dir}/${basename(this.path)}`;
      const stats = statsOf(file);
      if (stats && markOf(stats) !== mark) return true;
      if (statsOf(this.earlierIn(dir))) renameSync(this.earlierIn(dir), file);
      else rmSync(file, { force: true });
      return false;
    });
    return isTakenOver === true;
  }

  private keepEarlier(dir: string, found: Stats): void {
    const earlier = this.earlierIn(dir);
    const kept = statsOf(earlier);
    if (kept?.ino === found.ino) return;
    // From before someone else took the path over. It is no longer the one to put back, but may be the only copy.
    if (kept) renameSync(earlier, `${earlier}.${Date.now()}`);
    linkSync(`${dir}/${basename(this.path)}`, earlier);
  }

  private earlierIn(dir: string): string {
    return `${dir}/.${basename(this.path)}.earlier`;
  }

  /** Holds each directory open while it enters the next, so that none can be swapped for a link meanwhile. */
  private inDirectory<T>(create: boolean, work: (dir: string) => T): T | undefined {
    const enter = (fd: number, [name, ...rest]: string[], walked: string): T | undefined => {
      const dir = `/proc/self/fd/${fd}`;
      try {
        if (name === undefined) return work(dir);
        const found = statsOf(`${dir}/${name}`);
        if (!found && !create) return undefined;
        if (!found) mkdirSync(`${dir}/${name}`);
        const isLink = found?.isSymbolicLink();
        if (isLink && (found?.uid !== 0 || this.root !== "/"))
          throw new Problem(`${walked}/${name} is a link that may lead anywhere.`, "Declare the real path.");
        return withFile(openSync(`${dir}/${name}`, O_RDONLY | O_DIRECTORY | (isLink ? 0 : O_NOFOLLOW)), (next) => {
          if (!found) adopt(next, fstatSync(fd));
          return enter(next, rest, `${walked}/${name}`);
        });
      } catch (cause) {
        if (errnoOf(cause) === undefined) throw cause;
        throw new Problem(`${messageOf(cause).replaceAll(dir, walked)}.`, undefined, { cause });
      }
    };
    return withFile(openSync(this.root, O_RDONLY | O_DIRECTORY), (fd) =>
      enter(fd, this.path.split("/").slice(1, -1), ""),
    );
  }
}

/** Tells a file from any that takes its place. */
export function markOf({ ino, mtimeMs }: Stats): string {
  return `${ino}-${mtimeMs}`;
}

/** A new directory in a user's home has to be that user's. */
function adopt(fd: number, { uid, gid }: Stats): void {
  if (process.getuid?.() === 0) fchownSync(fd, uid, gid);
  fchmodSync(fd, 0o755);
}

function statsOf(path: string): Stats | undefined {
  return lstatSync(path, { throwIfNoEntry: false });
}

function withFile<T>(fd: number, work: (fd: number) => T): T {
  try {
    return work(fd);
  } finally {
    closeSync(fd);
  }
}
