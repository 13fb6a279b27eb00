import type { Order, ReachHosts, Report, Selection } from "@homelab-deploy/fleet";
import type { TieredCall } from "./tiered-tool.ts";

/** Time for hosts to accept or refuse, so that an id is handed out only for a job that exists. */
const LEAST_WAIT_MS = 500;

/** Starts a job and waits for it, but no longer than the assistant would. Hosts that are not done are reported as running. */
export function runJob(selection: Selection, order: Order, waitMs: number, call: TieredCall): Promise<Report> {
  return reachFor(waitMs, call)(selection, (target) => target.send(order));
}

/** Stops the work once it has had this long with its hosts. */
export function reachFor(waitMs: number, call: TieredCall): ReachHosts {
  return (selection, work) => call.reach(selection, (target) => work(target.until(AbortSignal.timeout(waitMs))));
}

export function waitOf({ wait_seconds }: { wait_seconds?: number | undefined }, usualMs: number): number {
  return Math.max(LEAST_WAIT_MS, wait_seconds === undefined ? usualMs : wait_seconds * 1000);
}
