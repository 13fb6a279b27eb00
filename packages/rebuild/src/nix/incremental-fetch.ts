import type { Environment } from "../process/run.ts";
import { parseFlakeUrl, pinnedCommit } from "./flake-url.ts";

/**
 * Newer Nix fetches a pinned commit by its hash and keeps no ref to it. git then has nothing to offer the server, and
 * downloads the whole history for each commit. This has git keep one ref in Nix's cache.
 */
export function withIncrementalFetch(env: Environment, flakeRef: string): Environment {
  const commit = /^git[:+]/.test(flakeRef) && pinnedCommit(flakeRef);
  const count = Number(env.GIT_CONFIG_COUNT || 0);
  if (!commit || !Number.isInteger(count)) return env;
  return {
    ...env,
    GIT_CONFIG_COUNT: String(count + 1),
    [`GIT_CONFIG_KEY_${count}`]: `remote.${parseFlakeUrl(flakeRef).remote}.fetch`,
    // A pattern adds nothing to a fetch that does not ask for this hash, such as older Nix's.
    [`GIT_CONFIG_VALUE_${count}`]: `+${commit}*:refs/homelab-deploy/latest*`,
  };
}
