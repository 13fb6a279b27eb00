import { readlinkSync, rmSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, Fault, messageOf, quote } from "@homelab-deploy/protocol";
import type { Command, Environment } from "../process/run.ts";
import { type CacheAddress, checkAddress } from "./download-address.ts";
import { DISK_FULL, DownloadFailure, FREE_SPACE } from "./download-failure.ts";
import { DownloadLog } from "./download-log.ts";
import { runPiped } from "./download-process.ts";
import { RESULT_LINK } from "./rebuild.ts";
import type { Control } from "./run-command.ts";
import { hideCredentials, isOutputPath, storeDirOf, withoutNarinfoCache } from "./stores.ts";

export { CacheAway } from "./download-failure.ts";

export interface DownloadOptions extends Control {
  env: Environment;
  /** Takes the `result` link, which keeps the system from garbage collection. */
  workDir: string;
  onLines(lines: string[]): void;
  /** Bytes as they are unpacked, of the paths that the host lacks. */
  onProgress(doneBytes: number, totalBytes: number): void;
}

const SETTINGS: Record<string, string> = {
  substitute: "true",
  "require-sigs": "true",
  // Goes on to the next substituter when one fails. Without a derivation there is nothing to build instead.
  fallback: "true",
  "keep-going": "false",
  // By default Nix waits five minutes, five times over.
  "connect-timeout": "5",
  "stalled-download-timeout": "20",
  "download-attempts": "2",
  // For a host whose store only a daemon can write to, which keeps its own narinfo cache.
  "narinfo-cache-negative-ttl": "0",
  // By default, 16 downloads may each buffer 64 MB. Older Nix counts them as jobs.
  "max-substitution-jobs": "4",
  "max-jobs": "4",
  "download-buffer-size": String(1024 * 1024),
};

/** Gets a system into the store by substitution alone, and roots it. */
export async function download(system: string, cache: CacheAddress, options: DownloadOptions): Promise<void> {
  const refusal = checkAddress(cache);
  if (refusal) throw refusal;
  if (!isOutputPath(system, options.env)) {
    throw new Fault(
      "download_failed",
      `The builder names ${quote(system)}, which is no built path of a store in ${storeDirOf(options.env)}.`,
      "The builder and this host must have the same store directory.",
    );
  }
  // A daemon has read require-sigs before it hears our settings. Without this, root opens the store itself if it can.
  const env = options.env.NIX_REMOTE === "daemon" ? { ...options.env, NIX_REMOTE: undefined } : options.env;
  try {
    await withoutNarinfoCache(env, options.workDir, (fresh) => substitute(system, cache, { ...options, env: fresh }));
  } catch (error) {
    if (error instanceof Fault || options.signal?.aborted || errnoOf(error) === undefined) throw error;
    const remedy = DISK_FULL.test(messageOf(error)) ? FREE_SPACE : "Check the listener's state directory.";
    throw new Fault("download_failed", `Cannot download the system: ${messageOf(error)}.`, remedy);
  }
}

async function substitute(system: string, cache: CacheAddress, options: DownloadOptions): Promise<void> {
  const { workDir, onLines, onProgress, ...command } = options;
  const link = join(workDir, RESULT_LINK);
  rmSync(link, { force: true });
  const settings = { ...SETTINGS, "extra-substituters": cache.url, "extra-trusted-public-keys": cache.publicKey };
  const argv: Command["argv"] = ["nix-store", "--realise", system, "--add-root", link, "--log-format", "internal-json"];
  argv.push(...Object.entries(settings).flatMap((setting) => ["--option", ...setting]));

  const [log, failure] = [new DownloadLog(), new DownloadFailure(cache)];
  const exit = await runPiped({ ...command, argv }, join(workDir, "download-log"), (raw) => {
    const { done, total } = log;
    const lines = raw.flatMap((line) => log.read(line)).map((line) => hideCredentials(line, cache.url));
    failure.note(lines);
    if (lines.length > 0) onLines(lines);
    if (log.done !== done || log.total !== total) onProgress(log.done, log.total);
  });
  if (exit.code !== 0) throw failure.fault(exit);
  // Nix does not report the last piece of each path.
  if (targetOf(link) === system) return onProgress(log.total, log.total);
  throw new Fault(
    "download_failed",
    `nix-store succeeded but left no link to ${system}.`,
    "Check that nix-store on the listener's PATH is Nix's own.",
  );
}

function targetOf(link: string): string | undefined {
  try {
    return readlinkSync(link);
  } catch {
    return undefined;
  }
}
