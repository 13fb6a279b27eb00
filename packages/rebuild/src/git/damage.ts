import { readFileSync } from "node:fs";
import type { Captured } from "../process/run.ts";
import { type FileEntry, filesBelow, lastBytes, textOf } from "../system/files.ts";

/** Runs git in one repository. */
export type Git = (...args: string[]) => Promise<Captured>;

/** git takes minutes to read all of nixpkgs, which a mere typo in a flake must not wait for. */
const READ_ALL_UP_TO_BYTES = 16 * 1024 * 1024;
/** A power cut hits the files that were written last. */
const NEWEST_LOOSE_OBJECTS = 2000;
const NEWEST_PACK_BYTES = 128 * 1024 * 1024;
const SHA1_BYTES = 20;
/** Keeps a command line well below the kernel's limit. */
const MAX_TIPS = 5000;
const LOOSE_OBJECT = /\/[0-9a-f]{2}\/[0-9a-f]{38,}$/;
const PACK_FILE = /\/pack-[0-9a-f]{40}\.(idx|pack)$/;

/** Whether a bare repository is beyond use. It changes nothing. */
export async function isDamaged(gitDir: string, git: Git): Promise<boolean> {
  if (failed(await git("for-each-ref", "--count=1"))) return true;
  const files = filesBelow(`${gitDir}/objects`);
  // What `git init` leaves under a SHA-256 default, where every fetch then fails.
  if (files.length === 0) return /objectformat = sha256/i.test(textOf(`${gitDir}/config`));
  if (isTorn(files)) return true;
  const bytes = files.reduce((sum, { stats }) => sum + stats.size, 0);
  return bytes <= READ_ALL_UP_TO_BYTES && (await lacksObjects(git));
}

/** The part of `isDamaged` that is quick and needs no git: whether an object's file was left half written. */
export function hasTornFile(gitDir: string): boolean {
  return isTorn(filesBelow(`${gitDir}/objects`));
}

function isTorn(files: FileEntry[]): boolean {
  return hasTornObject(files) || hasTornPack(files);
}

function hasTornObject(files: FileEntry[]): boolean {
  const loose = files.filter(({ path }) => LOOSE_OBJECT.test(path));
  if (loose.some(({ stats }) => stats.size === 0)) return true;
  return newestFirst(loose.filter(({ stats }) => stats.size <= READ_ALL_UP_TO_BYTES))
    .slice(0, NEWEST_LOOSE_OBJECTS)
    .some(({ path }) => !inflates(readFileSync(path)));
}

function inflates(bytes: Buffer<ArrayBuffer>): boolean {
  try {
    Bun.inflateSync(bytes, { windowBits: 15 });
    return true;
  } catch {
    return false;
  }
}

/** git ignores a pack without its index, and the reverse. */
function hasTornPack(files: FileEntry[]): boolean {
  const paths = new Set(files.map(({ path }) => path));
  const isPaired = (path: string): boolean => ["idx", "pack"].every((end) => paths.has(path.replace(/\w+$/, end)));
  let budget = NEWEST_PACK_BYTES;
  return newestFirst(files.filter(({ path }) => PACK_FILE.test(path) && isPaired(path))).some(({ path, stats }) => {
    if (stats.size > budget) return lastBytes(path, SHA1_BYTES).every((byte) => byte === 0);
    budget -= stats.size;
    return !endsWithChecksum(readFileSync(path));
  });
}

function endsWithChecksum(bytes: Buffer): boolean {
  return new Bun.CryptoHasher("sha1")
    .update(bytes.subarray(0, -SHA1_BYTES))
    .digest()
    .equals(bytes.subarray(-SHA1_BYTES));
}

function newestFirst(files: FileEntry[]): FileEntry[] {
  return files.toSorted((a, b) => b.stats.mtimeMs - a.stats.mtimeMs);
}

/**
 * fsck is used only to find dangling tips, which Nix's fetches leave. Its exit status would also blame odd but usable
 * history.
 */
async function lacksObjects(git: Git): Promise<boolean> {
  const { stdout } = await git("fsck", "--connectivity-only", "--no-progress");
  const tips = stdout.match(/(?<=^dangling \w+ )[0-9a-f]+$/gm) ?? [];
  return failed(await git("rev-list", "--quiet", "--verify-objects", "--all", ...tips.slice(0, MAX_TIPS)));
}

/** A git that was killed has given no verdict. */
function failed({ code }: Captured): boolean {
  return code !== null && code !== 0;
}
