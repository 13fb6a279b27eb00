// What a job that has ended means for the branch that the host follows. No I/O.
import {
  actionOf,
  type ErrorCode,
  GETTING_PHASES,
  type JobSummary,
  jobRules,
  revisionOf,
} from "@homelab-deploy/protocol";
import type { JobRecord } from "../state/formats.ts";

export interface Attempt {
  commit: string;
  /**
   * `unavailable`: the commit could not be fetched, or its system not built or downloaded.
   * `declined`: a rule, a hook or a person has stopped it. `failed`: its system has failed on this host.
   */
  verdict: "deployed" | "unavailable" | "declined" | "failed";
  error: string | null;
  /** `asked`: someone has deployed this branch, or this commit by its hash. */
  by: "follow" | "asked" | "other";
}

const DECLINED: ErrorCode[] = [
  "cancelled",
  "ref_not_allowed",
  "unsigned_commit",
  "hook_failed",
  "rollout_stopped",
  "superseded",
];

/** Undefined for a job that is no deploy, or that never had a commit. */
export function attemptOf({ request, follows }: JobRecord, summary: JobSummary, branch: string): Attempt | undefined {
  const commit = summary.commit ?? ("commit" in request ? request.commit : undefined);
  if (!commit || jobRules(request).countsAsDeploy !== "always") return undefined;
  const revision = summary.revision ?? revisionOf(request) ?? "";
  // A `test` of a hash does not count, because the branch may be about to move to that commit and must then deploy it.
  const byHash = commit.startsWith(revision.toLowerCase()) && actionOf(request) !== "test";
  const asked = byHash || [branch, `refs/heads/${branch}`].includes(revision);
  const by = follows === branch ? "follow" : asked ? "asked" : "other";
  return { commit, verdict: verdictOf(summary), error: summary.error, by };
}

function verdictOf({ status, error, phase, changed, rolled_back }: JobSummary): Attempt["verdict"] {
  if (status === "completed") return "deployed";
  if (DECLINED.some((code) => code === error)) return "declined";
  // The phase is from the job's log, which a full disk may have cut short.
  const untouched = !changed && !rolled_back && error !== "rollback_failed";
  // Someone was switching by hand, so the job stopped before its own switch.
  const gaveWay = error === "already_running" && phase === "prepare";
  return untouched && (gaveWay || GETTING_PHASES.includes(phase ?? "")) ? "unavailable" : "failed";
}
