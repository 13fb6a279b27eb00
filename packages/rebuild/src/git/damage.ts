import { readFileSync } from "node:fs";
import { inflateSync } from "node:zlib";
import type { Captured } from "../process/run.ts";
import { type FileEntry, filesBelow, lastBytes, textOf } from "../system/files.ts";

/** Runs git in one repository. */
export type Git = (...args: string[]) => Promise<Captured>;

/** git takes minutes to read all of nixpkgs, which a mere typo in a flake must not wait for. */
const READ_ALL_UP_TO_BYTES = 16 * 1024 * 1024;
/** A power cut hits the files that were written last. */
const NEWEST_LOOSE_OBJECTS = 2000;
/** Keeps a command line well below the kernel's limit. */
const MAX_TIPS = 5000;
const LOOSE_OBJECT = /\/[0-9a-f]{2}\/[0-9a-f]{38,}$/;
const PACK_INDEX = /\/pack-([0-9a-f]{40,})\.idx$/;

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
  return loose
    .filter(({ stats }) => stats.size <= READ_ALL_UP_TO_BYTES)
    .sort((a, b) => b.stats.mtimeMs - a.stats.mtimeMs)
    .slice(0, NEWEST_LOOSE_OBJECTS)
    .some(({ path }) => !inflates(readFileSync(path)));
}

function inflates(bytes: Buffer): boolean {
  try {
    inflateSync(bytes);
    return true;
  } catch {
    return false;
  }
}

/** A pack ends with its checksum, and its index with that one and then its own. */
function hasTornPack(files: FileEntry[]): boolean {
  const paths = new Set(files.map(({ path }) => path));
  return files.some(({ path: index }) => {
    const [hash, pack] = [PACK_INDEX.exec(index)?.[1], index.replace(/idx$/, "pack")];
    if (!hash || !paths.has(pack)) return false;
    const length = hash.length / 2;
    const checksum = lastBytes(pack, length);
    return checksum.every((byte) => byte === 0) || !checksum.equals(lastBytes(index, 2 * length).subarray(0, length));
  });
}

/** fsck only finds the tips that no ref names, as Nix fetches them: its own verdict also blames odd but usable history. */
async function lacksObjects(git: Git): Promise<boolean> {
  const { stdout } = await git("fsck", "--connectivity-only", "--no-progress");
  const tips = stdout.match(/(?<=^dangling \w+ )[0-9a-f]+$/gm) ?? [];
  return failed(await git("rev-list", "--quiet", "--verify-objects", "--all", ...tips.slice(0, MAX_TIPS)));
}

/** A git that was killed has given no verdict. */
function failed({ code }: Captured): boolean {
  return code !== null && code !== 0;
}
