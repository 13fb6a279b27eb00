/** What is deployed where nobody names a revision, unless the repository has no such branch or tag. */
export const DEFAULT_REVISION = "master";

export interface RevisionFields {
  revision: string;
  /** True where nobody has named the revision, false where someone has. Other clients do not say. */
  or_default?: boolean | null | undefined;
}

/** An old listener ignores `or_default`, and refuses a `master` that is not there. */
export function revisionFields(named: string | undefined): { revision: string; or_default: boolean } {
  return { revision: named ?? DEFAULT_REVISION, or_default: named === undefined };
}

/** Whether it could be a commit hash, whole or abbreviated. A branch may have such a name too. */
export function looksLikeHash(revision: string): boolean {
  return /^[0-9a-f]{4,40}$/i.test(revision);
}

/** Such a revision always means that commit, whatever a branch or tag is named. */
export function isFullHash(revision: string): boolean {
  return revision.length === 40 && looksLikeHash(revision);
}

/** The name of a branch or tag, without `refs/heads/` or `refs/tags/`. */
export function shortRef(ref: string): string {
  return ref.replace(/^refs\/(heads|tags)\//, "");
}

/** The name of a branch, without `refs/heads/`. Any other ref stays as it is. */
export function shortBranch(ref: string): string {
  return ref.replace(/^refs\/heads\//, "");
}
