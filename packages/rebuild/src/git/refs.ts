import { didYouMean, Fault, isFullHash, looksLikeHash, quote, shortCommit, shortRef } from "@homelab-deploy/protocol";
import type { Pin } from "../nix/flake-url.ts";

/** A repository's branches and tags, by full name, each with its commit. */
export interface Refs {
  commits: Map<string, string>;
  defaultRef: string | undefined;
}

/** Reads the output of `git ls-remote --symref`. */
export function parseRefs(listing: string): Refs {
  const commits = new Map<string, string>();
  // An annotated tag's commit follows the tag itself, marked ^{}, and so replaces it.
  for (const [, hash, ref] of listing.matchAll(/^([0-9a-f]{40})\t(refs\/(?:heads|tags)\/\S+?)(?:\^\{\})?$/gm)) {
    if (hash && ref) commits.set(ref, hash);
  }
  return { commits, defaultRef: /^ref: (\S+)\tHEAD$/m.exec(listing)?.[1] };
}

/** The branch or tag of exactly that name. */
export function findNamed({ commits }: Refs, revision: string): Pin | undefined {
  if (isFullHash(revision)) return undefined;
  const full = /^refs\/(heads|tags)\//.test(revision);
  const [first, second] = (full ? [revision] : [`refs/heads/${revision}`, `refs/tags/${revision}`]).flatMap((ref) => {
    const commit = commits.get(ref);
    return commit ? [{ ref, commit }] : [];
  });
  if (first && second && first.commit !== second.commit) {
    throw new Fault(
      "invalid_revision",
      `${quote(revision)} is ambiguous: it is a branch at ${shortCommit(first.commit)} and a tag at ${shortCommit(second.commit)}.`,
      `Say ${first.ref} or ${second.ref}.`,
    );
  }
  return first;
}

/** Of the refs that hold a commit, the one that Nix is surest to fetch. */
export function bestRef(holders: string[], { defaultRef }: Refs): string | undefined {
  return holders.find((ref) => ref === defaultRef) ?? holders.find((ref) => /^[\w./-]+$/.test(ref)) ?? holders[0];
}

/** The branch that the repository's HEAD names, if that exists. */
export function defaultBranchOf({ commits, defaultRef }: Refs): string | undefined {
  return defaultRef?.startsWith("refs/heads/") && commits.has(defaultRef) ? shortRef(defaultRef) : undefined;
}

export function noSuchRevision(refs: Refs, revision: string, repository: string): Fault {
  const kinds = looksLikeHash(revision) ? "branch, tag or commit" : "branch or tag";
  const guess = didYouMean(revision, [...refs.commits.keys()].slice(0, 2000).map(shortRef)).trim();
  const main = defaultBranchOf(refs);
  const remedy =
    main && ["master", "main", "HEAD"].includes(revision)
      ? `Its default branch is ${quote(main)}: pass --branch ${main}, or set branch in config.toml.`
      : guess || "Check the name, and that it is pushed.";
  return new Fault("invalid_revision", `No ${kinds} ${quote(revision)} in ${repository}.`, remedy);
}
