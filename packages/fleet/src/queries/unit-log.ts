import { setTimeout as sleep } from "node:timers/promises";
import { type RequestOf, type Response, succeeded } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import { combineReports, type Report, reportOf } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";
import type { LogOptions } from "./job-log.ts";

const POLL_MS = 1000;
const PAGE_WAIT_MS = 5000;

type Wanted = Pick<RequestOf<"journal">, "unit" | "since_ms" | "tail">;

/** Reads a unit's journal on each host. With `follow` it goes on until it is stopped, which is then no failure. */
export async function followUnitLog(target: Target, wanted: Wanted, options: Omit<LogOptions, "job">): Promise<Report> {
  const first = await target.send(queryOrder({ action: "journal", ...wanted }), { observer: () => {} });
  const rest = await Promise.all(first.hosts.map((page) => readOn(page, wanted.unit, target, options)));
  return combineReports([{ ...first, hosts: [] }, ...rest]);
}

async function readOn(
  first: Response,
  unit: string,
  target: Target,
  options: Omit<LogOptions, "job">,
): Promise<Report> {
  const { hostname } = first;
  let [page, heardAt] = [first, performance.now()];
  if (succeeded(page)) options.onLines(hostname, page.lines ?? []);
  while (options.follow && succeeded(page)) {
    await sleep(POLL_MS, undefined, { signal: target.signal }).catch(() => {});
    if (target.signal?.aborted) break;
    const order = queryOrder({ action: "journal", unit, offset: page.offset }, PAGE_WAIT_MS);
    const next = await target.send(order, { only: [hostname], observer: () => {} });
    const [answer] = next.hosts;
    // A deploy may restart the listener meanwhile.
    if (!answer || answer.error === "rate_limited") {
      if (performance.now() - heardAt > options.patienceMs) return next;
      continue;
    }
    [page, heardAt] = [answer, performance.now()];
    for (const warning of page.warnings ?? []) target.observer({ type: "warning", message: `${hostname}: ${warning}` });
    options.onLines(hostname, page.lines ?? []);
  }
  return reportOf([page]);
}
