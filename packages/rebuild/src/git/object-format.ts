import { Fault } from "@homelab-deploy/protocol";

/** git 3 makes SHA-256 repositories by default, and those cannot fetch from a SHA-1 one. Older Nix runs `git init` too. */
export const SHA1_BY_DEFAULT = { GIT_DEFAULT_HASH: "sha1" };

/** Throws if the output of `git ls-remote` comes from a SHA-256 repository. */
export function requireSha1(listing: string, repository: string): void {
  if (!/^[0-9a-f]{64}\t/m.test(listing)) return;
  throw new Fault(
    "invalid_revision",
    `${repository} is a SHA-256 repository, and only SHA-1 commits can be deployed.`,
    "Make one with git init --object-format=sha1, copy the history with git fast-export --all and git fast-import, and point --flake-url at it.",
  );
}
