import { hostname } from "node:os";
import { queryOrder } from "../exchange/orders.ts";
import type { Report } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";

const RENEWALS_PER_LEASE = 4;
/** A lease that cannot be returned quickly is left to expire. */
const RELEASE_WAIT_MS = 2000;

export interface Lease {
  id: string;
  reason: string;
  forMs: number;
}

/** Who this is, in the words that another admin would know. */
export function holderName(): string {
  return `${process.env.SUDO_USER || process.env.USER || "someone"}@${hostname()}`.slice(0, 100);
}

/** Asks to reserve the hosts, and keeps those that agree for as long as the work takes. */
export async function withLease(
  target: Target,
  only: string[],
  { id, reason, forMs }: Lease,
  work: (taken: Report) => Promise<Report>,
): Promise<Report> {
  const quietly = { only, observer: (): void => {}, evenIfAborted: true };
  const request = {
    action: "lease",
    lease: id,
    reason: reason.slice(0, 200),
    holder: holderName(),
    for_ms: forMs,
  } as const;
  const renewal = setInterval(
    () => void target.send(queryOrder({ ...request, renew: true }, forMs / RENEWALS_PER_LEASE), quietly),
    forMs / RENEWALS_PER_LEASE,
  );
  try {
    return await work(await target.send(queryOrder(request), { ...quietly, evenIfAborted: false }));
  } finally {
    clearInterval(renewal);
    await target.send(queryOrder({ action: "release", lease: id }, RELEASE_WAIT_MS), quietly);
  }
}
