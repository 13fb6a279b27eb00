// What a deploy takes where nobody has named a branch, and what may surprise about that. No I/O.
import { DEFAULT_REVISION, quote, type RevisionFields, shortRef } from "@homelab-deploy/protocol";
import type { FlakeUrl } from "../nix/flake-url.ts";
import { defaultBranchOf, findNamed, type Refs } from "./refs.ts";

/** The revision itself, or the default branch where the request allows that and the revision is not there. */
export function revisionMeant(refs: Refs, { revision, or_default }: RevisionFields): string {
  const branch = defaultBranchOf(refs);
  // In full, so that no tag of that name can get in the way.
  return or_default && branch && !findNamed(refs, revision) ? `refs/heads/${branch}` : revision;
}

/** Whether the revision may be only a client's default, and no one's choice. */
export function mayBeUnchosen({ revision, or_default }: RevisionFields): boolean {
  return or_default ?? revision === DEFAULT_REVISION;
}

/**
 * A warning, with its remedy, where the flake URL or the repository's HEAD names another branch than the default that
 * is taken.
 */
export function doubtAbout(taken: string, refs: Refs, flake: FlakeUrl): string | undefined {
  const [name, branch] = [shortRef(taken), defaultBranchOf(refs)];
  const remedy = "Pass --branch, or set branch in config.toml.";
  if (flake.revision !== undefined) {
    if (shortRef(flake.revision) === name) return undefined;
    return `Deploys take ${name}, and ignore the flake URL's ${quote(flake.revision)}.\n${remedy}`;
  }
  if (branch === undefined || branch === name) return undefined;
  return `Deploys take ${name}, but the repository's default branch is ${quote(branch)}.\n${remedy}`;
}
