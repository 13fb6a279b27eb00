import { mkdtempSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import type { Environment } from "../process/run.ts";

export const NIX = ["nix", "--extra-experimental-features", "nix-command"] as const;

export function storeDirOf(env: Environment): string {
  return env.NIX_STORE_DIR || "/nix/store";
}

/** Whether it is a path at the top of the store, and no derivation, which Nix would build. */
export function isOutputPath(path: string, env: Environment): boolean {
  const name = basename(path);
  return path === join(storeDirOf(env), name) && /^[0-9a-z]{32}-[\w+.?=-]+$/.test(name) && !name.endsWith(".drv");
}

/**
 * Nix remembers for an hour what a binary cache lacked, and for a month what it had, with the signatures of that time.
 * An empty cache directory makes it ask. TTLs of zero would make it ask three times for each path.
 */
export async function withoutNarinfoCache<T>(
  env: Environment,
  parent: string,
  work: (env: Environment) => Promise<T>,
): Promise<T> {
  const dir = mkdtempSync(join(parent, "narinfo-"));
  try {
    return await work({ ...env, XDG_CACHE_HOME: dir, NIX_CACHE_HOME: dir });
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}

/** Takes the login and the query of a store URL out of what Nix said about it. An S3 endpoint stays, as any host does. */
export function hideCredentials(text: string, url: string): string {
  const login = /^[^/]*\/\/(.*)@/.exec(url)?.[1] ?? "";
  const query = /\?(.*)/.exec(url)?.[1] ?? "";
  // Nix and servers also quote parts of a URL. A short part would match ordinary words.
  const values = query
    .split("&")
    .flatMap((pair) => (/^endpoint=[^@%]*$/.test(pair) ? [] : pair.replace(/^[^=]*=/, "")));
  const parts = [...login.split(":").slice(-1), ...values];
  return [query, ...parts.flatMap((part) => [part, decoded(part)]).filter((part) => part.length >= 6)]
    .filter(Boolean)
    .reduce((rest, secret) => rest.replaceAll(secret, "***"), login ? text.replaceAll(`${login}@`, "***@") : text)
    .replace(/:\/\/[^\s/]*@/g, "://***@");
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
