import { hostname } from "node:os";
import { succeeded } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import { type Report, reportOf } from "../exchange/report.ts";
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

/** Does the work with all the hosts reserved. If one refuses, the report names it and the rest as skipped. */
export async function withLease(
  target: Target,
  only: string[],
  { id, reason, forMs }: Lease,
  work: () => Promise<Report>,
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
    const taken = await target.send(queryOrder(request), { ...quietly, evenIfAborted: false });
    if (taken.ok) return await work();
    const skipped = [...taken.hosts.filter(succeeded).map((host) => host.hostname), ...taken.running];
    return reportOf(
      taken.hosts.filter((host) => !succeeded(host)),
      { missing: taken.missing, problem: taken.problem, skipped },
    );
  } finally {
    clearInterval(renewal);
    await target.send(queryOrder({ action: "release", lease: id }, RELEASE_WAIT_MS), quietly);
  }
}
