import { cleanLine, MAX_LEASE_MS, type Reply, type Requester, type RequestOf } from "@homelab-deploy/protocol";
import type { Service } from "../service/context.ts";
import { holderOf } from "../state/holds.ts";

/** Takes a lease, or renews it. */
export function lease(
  { lease: id, reason, holder, for_ms, renew }: RequestOf<"lease">,
  { holds }: Service,
  requester: Requester,
): Partial<Reply> {
  holds.requireNotStopped(id);
  if (renew) holds.requireHeld(id);
  else {
    holds.requireUnreserved(id);
    holds.requireUnlocked();
  }
  const held = renew ? holds.leaseFile.read() : holds.lease();
  const hold = {
    by: holderOf(requester, holder),
    reason: cleanLine(reason),
    since: held?.hold.since ?? Date.now(),
    until: Date.now() + Math.min(for_ms, MAX_LEASE_MS),
  };
  holds.leaseFile.write({ id, hold });
  return { message: "Reserved" };
}
