import { lstatSync } from "node:fs";
import type { Log } from "@homelab-deploy/command-line";
import { Fault, type Finding, type HttpAddress, UsageProblem } from "@homelab-deploy/protocol";
import { type Control, type Environment, isOutputPath, storeDirOf } from "@homelab-deploy/rebuild";
import { BUILTIN_CACHE } from "../names.ts";
import { Catalog } from "./catalog.ts";
import { readClosure } from "./closure.ts";
import { Copier } from "./copy.ts";
import { type CacheLimits, serveCache } from "./server.ts";
import { openSigningKey } from "./signing-key.ts";

/** Where hosts get what the builder has built. */
export interface Cache {
  /** In Nix's form, name:base64. */
  publicKey: string;
  /** Makes a system's closure fetchable. The caller keeps it from garbage collection. */
  offer(system: string, control: Control): Promise<void>;
  /** Makes the store to copy to a binary cache if it is not one yet, and says whether it can be filled. */
  prepare(): Promise<Finding[]>;
  /** Writes the signing key again if it has been deleted. */
  restoreKey(): void;
  /** Stops serving what none of these needs. Nothing is deleted from a store that was copied to. */
  retain(systems: string[]): void;
  /** Of NARs, after compression. */
  bytesServed(): number;
  stop(): Promise<void>;
}

export interface CacheSettings {
  stateDir: string;
  /** Of the built-in cache. */
  address: HttpAddress | undefined;
  /** A store URL, which may hold credentials. */
  copyTo: string | undefined;
  env: Environment;
  log: Log;
  limits?: Partial<CacheLimits>;
}

export async function openCache({ stateDir, address, copyTo, env, log, limits }: CacheSettings): Promise<Cache> {
  if (!address && copyTo === undefined)
    throw new UsageProblem("Hosts have no way to get what is built.", "Give the cache an address, or set --copy-to.");
  const key = openSigningKey(stateDir);
  const copier = copyTo === undefined ? undefined : new Copier({ url: copyTo, keyFile: key.file, stateDir, env });
  const catalog = new Catalog();
  let served = 0;
  const onBytes = (count: number): void => {
    served += count;
  };
  const server = address && serveCache({ address, storeDir: storeDirOf(env), catalog, key, log, limits, onBytes });
  return {
    publicKey: key.publicKey,
    async offer(system, control) {
      // Nix would evaluate anything else as a flake.
      if (!isOutputPath(system, env) || !lstatSync(system, { throwIfNoEntry: false })) {
        throw new Fault(
          "build_failed",
          `${system} is not a built path in the builder's store, ${storeDirOf(env)}.`,
          "Deploy again, in case a garbage collection took it.",
        );
      }
      // Read each time, because a path that has been repaired or built again can differ under the same name.
      if (server) catalog.add(system, await readClosure(system, env, control));
      await copier?.copy(system, control);
    },
    prepare: async () => copier?.prepare() ?? [{ topic: BUILTIN_CACHE, level: "ok", message: "It is served." }],
    restoreKey: key.restore,
    retain(systems) {
      catalog.retain(systems);
      copier?.retain(systems);
    },
    bytesServed: () => served,
    stop: async () => server?.stop(),
  };
}
