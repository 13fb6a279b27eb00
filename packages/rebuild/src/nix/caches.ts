import { homedir } from "node:os";
import { basename, isAbsolute, join } from "node:path";
import type { Environment } from "../process/run.ts";
import { entriesOf, type FileEntry } from "../system/files.ts";
import { realPath } from "../system/system.ts";

/** What Nix keeps for this user, and makes again when it is gone. */
export interface NixCaches {
  /** One for each git URL, and one for all tarballs. */
  repositories: FileEntry[];
  /** What was fetched, and what the binary caches hold. */
  databases: FileEntry[];
  /** One database for each revision of a flake. */
  evaluations: FileEntry[];
}

/** Only what has one of Nix's names, belongs to this user and is no link, because these may be deleted. */
export function findCaches(env: Environment): NixCaches {
  const top = cacheDirs(env).flatMap(entriesOf);
  const inside = (name: RegExp): FileEntry[] => own(top, "dir", name).flatMap(({ path }) => entriesOf(path));
  return {
    repositories: [
      ...own(inside(/^gitv\d+$/), "dir", /^[0-9a-z]{52}(-shallow)?$/),
      ...own(top, "dir", /^tarball-cache(-v\d+)?$/),
    ],
    databases: own(top, "file", /^(fetcher|binary)-cache-v\d+\.sqlite$/),
    evaluations: own(inside(/^eval-cache-v\d+$/), "file", /^[0-9a-f]{64}\.sqlite$/),
  };
}

/** Older Nix does not know NIX_CACHE_HOME, so either may be the one. */
function cacheDirs(env: Environment): string[] {
  const usual = join(env.XDG_CACHE_HOME ?? join(env.HOME ?? homedir(), ".cache"), "nix");
  const dirs = [env.NIX_CACHE_HOME ?? usual, usual].filter((dir) => isAbsolute(dir));
  return [...new Set(dirs.flatMap((dir) => realPath(dir) ?? []))];
}

function own(entries: FileEntry[], kind: "dir" | "file", name: RegExp): FileEntry[] {
  return entries.filter(
    ({ path, stats }) =>
      name.test(basename(path)) &&
      stats.uid === process.geteuid?.() &&
      (kind === "dir" ? stats.isDirectory() : stats.isFile()),
  );
}
