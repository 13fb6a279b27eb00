import { cleanLine, MAX_LEASE_MS, type Reply, type Requester, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { holderOf } from "../state/locks.ts";

/** Takes a lease, or renews it. */
export function lease(
  { lease: id, reason, holder, for_ms, renew }: RequestOf<"lease">,
  { locks }: Service,
  requester: Requester,
): Partial<Reply> {
  locks.requireNotStopped(id);
  if (renew) locks.requireHeld(id);
  else {
    locks.requireUnreserved(id);
    locks.requireUnlocked();
  }
  const held = renew ? locks.leaseFile.read() : locks.lease();
  const hold = {
    by: holderOf(requester, holder),
    reason: cleanLine(reason),
    since: held?.hold.since ?? Date.now(),
    until: Date.now() + Math.min(for_ms, MAX_LEASE_MS),
  };
  locks.leaseFile.write({ id, hold });
  return { message: "Reserved" };
}
