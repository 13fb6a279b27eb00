import type { Order, Report, Selection } from "@homelab-deploy/fleet";
import type { TieredCall } from "./tiered-tool.ts";

/** Time for hosts to accept or refuse, so that an id is handed out only for a job that exists. */
const LEAST_WAIT_MS = 500;

/** Starts a job and waits for it, but no longer than the assistant would. Hosts that are not done are reported as running. */
export async function runJob(selection: Selection, order: Order, waitMs: number, call: TieredCall): Promise<Report> {
  const patience = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  try {
    return await call.reach(
      selection,
      (target) => {
        timer = setTimeout(() => patience.abort(), waitMs);
        return target.send(order);
      },
      { signal: AbortSignal.any([call.signal, patience.signal]) },
    );
  } finally {
    clearTimeout(timer);
  }
}

export function waitOf({ wait_seconds }: { wait_seconds?: number | undefined }, usualMs: number): number {
  return Math.max(LEAST_WAIT_MS, wait_seconds === undefined ? usualMs : wait_seconds * 1000);
}
