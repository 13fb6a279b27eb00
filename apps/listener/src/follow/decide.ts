// Whether the followed branch's tip is to be deployed. No I/O.
import type { FollowedBranch } from "../state/formats.ts";
import type { Attempt } from "./attempt.ts";

const COMMITS_KEPT = 100;
/** An hour, at the default interval. */
const MOST_LOOKS_PER_TRY = 12;

export type TipState = "unknown" | "pending" | "retrying" | "handled" | "failed";

export function newBranch(name: string): FollowedBranch {
  return { name, countedUpTo: 0, tip: null, handled: [], failed: [], tries: 0, error: null };
}

/** Once the branch has moved, an earlier tip is new again, unless it has failed. */
export function withTip(branch: FollowedBranch, tip: string): FollowedBranch {
  if (tip === branch.tip) return branch;
  // Someone may have deployed the new tip before the follower saw it.
  const handled = branch.handled.filter((commit) => commit === tip);
  return { ...branch, tip, firstTip: branch.tip === null ? tip : undefined, handled, tries: 0, error: null };
}

/**
 * Marks the commit as handled when its job starts, because the job may drop out of the history before its end is read.
 */
export function withStart(branch: FollowedBranch, commit: string): FollowedBranch {
  return { ...branch, handled: including(branch.handled, commit) };
}

export function withAttempt(branch: FollowedBranch, { commit, verdict, error, by }: Attempt): FollowedBranch {
  const next = { ...branch };
  if (verdict === "failed") next.failed = including(branch.failed, commit);
  if (verdict === "deployed") next.failed = without(branch.failed, commit);
  if (by === "other" || (by === "asked" && verdict === "unavailable")) return next;
  next.handled = (verdict === "unavailable" ? without : including)(branch.handled, commit);
  if (commit !== branch.tip) return next;
  return { ...next, error, tries: verdict === "unavailable" ? branch.tries + 1 : 0 };
}

export function tipState({ tip, handled, failed, tries, error }: FollowedBranch): TipState {
  if (tip === null) return "unknown";
  if (failed.includes(tip)) return "failed";
  if (handled.includes(tip)) return error && error !== "superseded" ? "failed" : "handled";
  return tries > 0 ? "retrying" : "pending";
}

/** `looks` counts those since the last try. The waits double, so that a broken build does not keep a host busy. */
export function isDue(branch: FollowedBranch, looks: number): boolean {
  const state = tipState(branch);
  return (
    state === "pending" || (state === "retrying" && looks >= Math.min(2 ** (branch.tries - 1), MOST_LOOKS_PER_TRY))
  );
}

function including(commits: string[], commit: string): string[] {
  return [...without(commits, commit), commit].slice(-COMMITS_KEPT);
}

function without(commits: string[], commit: string): string[] {
  return commits.filter((each) => each !== commit);
}
