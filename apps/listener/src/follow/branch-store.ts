import { join } from "node:path";
import type { Jobs } from "../service/jobs.ts";
import { Followed, type FollowedBranch } from "../state/formats.ts";
import { bestEffort, StoredFile } from "../state/stored-file.ts";
import { attemptOf } from "./attempt.ts";
import { newBranch, withAttempt } from "./decide.ts";

const BRANCHES_KEPT = 5;

/**
 * The stored state of a followed branch. It is derived from the job history, so a lost write is recomputed from there.
 */
export class BranchStore {
  private readonly file: StoredFile<Followed>;
  /** A commit may name another branch to follow, and a rollback brings the earlier one back. */
  private readonly others: FollowedBranch[];
  private branch: FollowedBranch;

  constructor(
    name: string,
    stateDir: string,
    private readonly jobs: Jobs,
  ) {
    this.file = new StoredFile(join(stateDir, "follow.json"), Followed, true);
    const stored = this.file.read()?.branches ?? [];
    this.branch = stored.find((each) => each.name === name) ?? newBranch(name);
    this.others = stored.filter((each) => each.name !== name).slice(0, BRANCHES_KEPT - 1);
  }

  /** With every job that has ended. */
  read(): FollowedBranch {
    const { jobs } = this;
    const latest = jobs.store.findLast(() => true)?.record.sequence ?? 0;
    if (latest === this.branch.countedUpTo) return this.branch;
    // A history that was deleted numbers its jobs from the start again.
    let branch = latest < this.branch.countedUpTo ? { ...this.branch, countedUpTo: 0 } : this.branch;
    for (const job of jobs.store.list().reverse()) {
      if (job.record.sequence <= branch.countedUpTo) continue;
      const summary = jobs.watchOf(job).summary();
      if (summary.status === "running") break;
      const attempt = attemptOf(job.record, summary, branch.name);
      branch = { ...(attempt ? withAttempt(branch, attempt) : branch), countedUpTo: job.record.sequence };
    }
    return this.write(branch);
  }

  write(branch: FollowedBranch): FollowedBranch {
    if (Bun.deepEquals(branch, this.branch)) return branch;
    this.branch = branch;
    bestEffort(() => this.file.write({ branches: [branch, ...this.others] }));
    return branch;
  }
}
