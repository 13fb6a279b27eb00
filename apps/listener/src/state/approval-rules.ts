// When an activation may rely on the checks that its build has passed, instead of asking git again. No I/O.
import type { ActivateRequest } from "@homelab-deploy/protocol";
import type { Approval } from "./formats.ts";

/** A branch can drop a commit at any time, so the repository's word for it does not last. */
const APPROVAL_MS = 24 * 3_600_000;

export type Wanted = Pick<ActivateRequest, "revision" | "or_default" | "commit" | "forward_only" | "lease">;

/** `rollout`: git is not asked. `fallback`: it counts only if git gives no answer. */
export type Use = "rollout" | "fallback";

export function useOf(approval: Approval, wanted: Wanted, conditions: string, now: number): Use | undefined {
  const age = now - approval.at;
  if (approval.conditions !== conditions || age < 0 || age > APPROVAL_MS) return undefined;
  const inRollout = Boolean(wanted.lease) && wanted.lease === approval.lease && wanted.revision === approval.revision;
  if (inRollout && (wanted.commit ?? approval.commit) === approval.commit)
    return approval.forwardOnly || !wanted.forward_only ? "rollout" : undefined;
  // Only git knows where a branch points now, and whether a commit is late.
  return (wanted.commit ?? wanted.revision.toLowerCase()) === approval.commit && !wanted.forward_only
    ? "fallback"
    : undefined;
}
