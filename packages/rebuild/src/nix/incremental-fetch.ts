import { withGitConfig } from "../git/config.ts";
import type { Environment } from "../process/run.ts";
import { parseFlakeUrl, pinnedCommit } from "./flake-url.ts";

/**
 * Newer Nix fetches a pinned commit by its hash and keeps no ref to it. git then has nothing to offer the server, and
 * downloads the whole history for each commit. This has git keep one ref in Nix's cache.
 */
export function withIncrementalFetch(env: Environment, flakeRef: string): Environment {
  const commit = /^git[:+]/.test(flakeRef) && pinnedCommit(flakeRef);
  if (!commit) return env;
  // A pattern adds nothing to a fetch that does not ask for this hash, such as older Nix's.
  const refspec = `+${commit}*:refs/homelab-deploy/latest*`;
  return withGitConfig(env, `remote.${parseFlakeUrl(flakeRef).remote}.fetch`, refspec);
}
