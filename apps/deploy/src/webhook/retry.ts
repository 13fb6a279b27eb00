// When a push is tried again. A host that has run it is never asked again, so only refusals and absences count.
import { isOutage, owesAnyHost, type Report, type StoredRollout } from "@homelab-deploy/fleet";
import { DeniedProblem, Fault, type Response, succeeded } from "@homelab-deploy/protocol";

/** With the pauses below, a busy host or an absent server is tried for about a quarter of an hour. */
export const MAX_ATTEMPTS = 20;
const LONGEST_PAUSE_MS = 60_000;
const PASSING_ERRORS = ["already_running", "reserved", "rate_limited", "repository_unreachable", "expired"];

export function pauseAfter(attempts: number): number {
  return Math.min(LONGEST_PAUSE_MS, 500 * 2 ** attempts);
}

/** A refusal that may well be gone in a moment. */
export function isPassing({ status, error }: Response): boolean {
  return status === "rejected" && PASSING_ERRORS.includes(error ?? "");
}

/** Someone who has the forge send a push again may have lifted a lock, or mended a host's settings. */
export function isWorthRedelivery({ error }: Response): boolean {
  return error !== "cancelled" && error !== "superseded";
}

export function isWorthRetrying(report: Report, stored: StoredRollout | undefined, justAfterOutage: boolean): boolean {
  const { ok, hosts, missing, problem } = report;
  if (ok || stored?.file.isCancelled) return false;
  if (isOutage(report) || (problem instanceof Fault && PASSING_ERRORS.includes(problem.code))) return true;
  if (hosts.some(isPassing) && (!stored || owesAnyHost(stored.record, isPassing))) return true;
  const nobodyAnswers =
    hosts.length + missing.length === 0 && !(problem instanceof DeniedProblem || problem instanceof Fault);
  return justAfterOutage && (nobodyAnswers || missing.some(({ excused }) => !excused));
}

export function isSuperseded({ hosts }: Report): boolean {
  return (
    hosts.some(({ error }) => error === "superseded") &&
    hosts.every((host) => host.error === "superseded" || succeeded(host))
  );
}
