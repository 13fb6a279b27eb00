import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { cleanLine, formatDuration, messageOf } from "@homelab-deploy/protocol";
import { capture, describeExit, type Environment } from "../process/run.ts";
import { type CacheAddress, checkAddress, nameOfCache } from "./download-address.ts";
import { hideCredentials, NIX, withoutNarinfoCache } from "./stores.ts";

const DEADLINE_MS = 4000;

/** What is wrong with this host's way to a cache, if anything. Nix asks, so its proxy, netrc and authorities apply. */
export async function probeCache(cache: CacheAddress, env: Environment): Promise<string | undefined> {
  const refusal = checkAddress(cache);
  if (refusal) return refusal.message;
  const name = nameOfCache(cache);
  // Nix would create an empty cache at that path and report success.
  if (name.startsWith("file://") && !existsSync(`${name.slice("file://".length)}/nix-cache-info`))
    return `${name} holds no binary cache.`;
  const signal = AbortSignal.timeout(DEADLINE_MS);
  const limits = ["--option", "download-attempts", "1", "--option", "connect-timeout", "3"];
  try {
    const done = await withoutNarinfoCache(env, env.TMPDIR || tmpdir(), (fresh) =>
      capture({ argv: [...NIX, "store", "ping", "--store", cache.url, ...limits], env: fresh, signal }),
    );
    if (done.code === 0) return undefined;
    const reason = /error:\s+(.*)/.exec(Bun.stripANSI(done.stderr))?.[1] ?? `nix ${describeExit(done)}`;
    return `Nix cannot use ${name}: ${cleanLine(hideCredentials(reason, cache.url))}`;
  } catch (error) {
    if (signal.aborted) return `${name} does not answer within ${formatDuration(DEADLINE_MS)}.`;
    return `Cannot ask ${name}: ${messageOf(error)}`;
  }
}
