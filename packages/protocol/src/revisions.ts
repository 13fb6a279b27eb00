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
