import {
  cleanLine,
  describeRequester,
  formatDuration,
  MAX_LEASE_MS,
  type Reply,
  type Requester,
  type RequestOf,
} from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";

/** Ten years, which keeps the time a valid one. */
const MAX_LOCK_MS = 3650 * 86_400_000;

export function lock(
  { reason, holder, for_ms }: RequestOf<"lock">,
  { holds, jobs }: Service,
  requester: Requester,
): Partial<Reply> {
  const since = Date.now();
  const until = for_ms ? since + Math.min(for_ms, MAX_LOCK_MS) : null;
  holds.lockFile.write({ hold: { by: nameOf(requester, holder), reason: cleanLine(reason), since, until } });
  const warnings = jobs.running()
    ? ["a job that had already started still runs: hd-deploy cancel stops its build"]
    : undefined;
  return { message: `Locked${until ? ` for ${formatDuration(until - since)}` : ""}: ${cleanLine(reason)}`, warnings };
}

export function unlock(_query: RequestOf<"unlock">, { holds }: Service): Partial<Reply> {
  const was = holds.lock();
  holds.lockFile.remove();
  return { message: was ? `Unlocked (${was.by} had locked it: ${was.reason})` : "Was not locked" };
}

/** Takes a lease, or renews it. */
export function lease(
  { lease: id, reason, holder, for_ms, renew }: RequestOf<"lease">,
  { holds }: Service,
  requester: Requester,
): Partial<Reply> {
  if (renew) holds.requireHeld(id);
  else {
    holds.requireUnreserved(id);
    holds.requireUnlocked();
  }
  const held = renew ? holds.leaseFile.read() : holds.lease();
  const hold = {
    by: nameOf(requester, holder),
    reason: cleanLine(reason),
    since: held?.hold.since ?? Date.now(),
    until: Date.now() + Math.min(for_ms, MAX_LEASE_MS),
  };
  holds.leaseFile.write({ id, hold });
  return { message: "Reserved" };
}

export function release({ lease: id }: RequestOf<"release">, { holds }: Service): Partial<Reply> {
  if (holds.leaseFile.read()?.id === id) holds.leaseFile.remove();
  return { message: "Released" };
}

/** Admins often share one key, so the client's own word for who it is comes first. */
function nameOf(requester: Requester, holder: string | null | undefined): string {
  return holder ? `${cleanLine(holder)} (${describeRequester(requester)})` : describeRequester(requester);
}
