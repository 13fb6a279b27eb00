import { rmSync } from "node:fs";
import { Fault, messageOf } from "@homelab-deploy/protocol";
import { type Git, hasTornFile, isDamaged } from "../git/damage.ts";
import { leftoverFiles, refsInTheWay } from "../git/leftovers.ts";
import { isInUse } from "../process/in-use.ts";
import { type Command, capture } from "../process/run.ts";
import { findCaches } from "./caches.ts";
import { isDamagedDatabase, removeDatabase } from "./database.ts";

export interface CacheRepair extends Pick<Command, "env" | "signal" | "tree"> {
  /** Takes one line for each repair. */
  report(message: string): void;
}

/** One fault can hide another: Nix does not get as far as git while its database is damaged. */
const MAX_RETRIES = 2;
/** Nix fetches before it builds, so no cache is to blame for this, and a second try could take hours. */
const BUILDER_FAILED = /builder for '\S+\.drv' failed|Cannot build '\S+\.drv'/;
/** A mistake in the user's own git configuration must not look like a damaged repository. */
const PLAIN_GIT = { GIT_CONFIG_GLOBAL: "/dev/null", GIT_CONFIG_NOSYSTEM: "1", LC_ALL: "C" };

/** Runs a build, and again only if it failed and something in Nix's caches then needed repair. */
export async function withCacheRepair<T>(build: () => Promise<T>, options: CacheRepair): Promise<T> {
  for (let retries = 0; ; retries++) {
    const startedAt = Date.now();
    try {
      return await build();
    } catch (error) {
      if (options.signal?.aborted) clearTornRepositories(options);
      const suspect = error instanceof Fault && error.code === "build_failed" && !BUILDER_FAILED.test(error.message);
      if (!suspect || retries === MAX_RETRIES || !(await repairCaches(error, startedAt, options))) throw error;
    }
  }
}

/** Nix 2.26 never ends on a half-written object. A build that had to be stopped is not run again, but the next one works. */
function clearTornRepositories({ env, report }: CacheRepair): void {
  for (const { path } of findCaches(env).repositories) {
    try {
      if (!hasTornFile(path) || isInUse(path)) continue;
      rmSync(path, { recursive: true, force: true });
      report(`removed a damaged git repository from Nix's cache, so deploy again: ${path}`);
    } catch (error) {
      report(`cannot repair Nix's cache ${path}: ${messageOf(error)}`);
    }
  }
}

/** Returns whether it changed anything. */
async function repairCaches(fault: Fault, startedAt: number, options: CacheRepair): Promise<boolean> {
  const { repositories, databases, evaluations } = findCaches(options.env);
  let repaired = false;
  const attempt = async (path: string, repair: () => Promise<string | undefined>): Promise<void> => {
    try {
      const removed = await repair();
      if (removed) options.report(`removed ${removed} from Nix's cache, to build again: ${path}`);
      repaired ||= removed !== undefined;
    } catch (error) {
      options.signal?.throwIfAborted();
      options.report(`cannot repair Nix's cache ${path}: ${messageOf(error)}`);
    }
  };

  for (const { path } of repositories) await attempt(path, () => repairRepository(path, options));
  // There may be thousands of evaluations, and Nix mostly does without a damaged one.
  const suspects = /SQLite/.test(fault.message) ? [...databases, ...evaluations] : databases;
  for (const { path } of suspects) await attempt(path, () => repairDatabase(path));
  if (!repaired) return false;

  // Nix has just cached the failure, and would answer the next try with it.
  for (const { path, stats } of evaluations) if (stats.mtimeMs >= startedAt && !isInUse(path)) removeDatabase(path);
  return true;
}

/** Returns what it removed. */
async function repairRepository(dir: string, { env, signal, tree }: CacheRepair): Promise<string | undefined> {
  const git: Git = (...args) =>
    capture({ argv: ["git", `--git-dir=${dir}`, ...args], env: { ...env, ...PLAIN_GIT }, cwd: "/", signal, tree });

  // Someone else's fetch looks like damage while it runs.
  const leftovers = leftoverFiles(dir);
  if (leftovers.length > 0 && isInUse(dir)) return undefined;
  for (const path of leftovers) rmSync(path, { force: true });

  if (await isDamaged(dir, git)) {
    if (isInUse(dir)) return undefined;
    rmSync(dir, { recursive: true, force: true });
    return "a damaged git repository";
  }

  const removed = leftovers.map((path) => path.slice(dir.length + 1));
  for (const ref of await refsInTheWay(dir, git)) {
    if ((await git("update-ref", "-d", ref)).code === 0) removed.push(ref);
  }
  return removed.length > 0 ? `the stale ${removed.join(", ")}` : undefined;
}

async function repairDatabase(path: string): Promise<string | undefined> {
  if (!(await isDamagedDatabase(path)) || isInUse(path)) return undefined;
  removeDatabase(path);
  return "a damaged database";
}
