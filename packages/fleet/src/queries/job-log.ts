import { setTimeout as sleep } from "node:timers/promises";
import { type JobSummary, Problem, type Response, succeeded } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import { combineReports, type Report, reportOf } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";

export interface LogOptions {
  /** The latest job where absent. */
  job: string | undefined;
  only?: string[];
  /** Starts with only the last lines. */
  tail?: number | undefined;
  /** Stays until the job ends, and takes on its result. */
  follow: boolean;
  /** How long a host may be away meanwhile. */
  patienceMs: number;
  onLines(hostname: string, lines: string[]): void;
}

const POLL_MS = 250;
const PAGE_WAIT_MS = 5000;
/** More than a whole log in the smallest messages, so that only a lying host meets it. */
const MAX_PAGES_AT_ONCE = 1000;

/** Reads each host's log to its end. */
export async function followLogs(target: Target, options: LogOptions): Promise<Report> {
  const first = await target.send(queryOrder({ action: "log", job: options.job, tail: options.tail }), {
    only: options.only,
    observer: () => {},
  });
  const rest = await Promise.all(first.hosts.map((page) => readOn(page, target, options)));
  return combineReports([{ ...first, hosts: [] }, ...rest]);
}

async function readOn(first: Response, target: Target, options: LogOptions): Promise<Report> {
  const { hostname } = first;
  let page = first;
  for (let pages = 0; succeeded(page); pages = page.more ? pages + 1 : 0) {
    options.onLines(hostname, page.lines ?? []);
    const [job] = page.jobs ?? [];
    const more = page.more && pages < MAX_PAGES_AT_ONCE;
    if (!job || (!more && !options.follow)) break;
    if (!more && options.job && isOnlyBuilt(job, options.job)) return reportOf([], { skipped: [hostname] });
    if (!more && job.status !== "running") {
      const doubt = job.status === "completed" && doubtAboutCanary(page);
      const problem = doubt ? new Problem(doubt, "hd-deploy status --job tells how its rollout stands.") : undefined;
      return reportOf([{ ...jobAsResponse(hostname, job), proven: page.proven }], { problem });
    }

    const order = queryOrder({ action: "log", job: job.id, offset: page.offset }, PAGE_WAIT_MS);
    let next: Report | undefined;
    for (const since = performance.now(); !next?.hosts[0]; ) {
      if (next && performance.now() - since > options.patienceMs + (page.patience_ms ?? 0)) return next;
      if (next || !more) await sleep(POLL_MS);
      if (target.signal?.aborted) return reportOf([], { running: [hostname] });
      next = await target.send(order, { only: [hostname], observer: () => {} });
    }
    page = next.hosts[0];
  }
  return reportOf([page]);
}

/** Asked for a rollout that has not activated it, a host answers with that rollout's build. */
export function isOnlyBuilt({ id, action, status }: JobSummary, asked: string): boolean {
  return action === "build" && status === "completed" && !id.startsWith(asked);
}

/** A canary's success stands only once it has passed its second check. */
export function doubtAboutCanary({ hostname, soak }: Pick<Response, "hostname" | "soak">): string | undefined {
  if (!soak || soak === "passed") return undefined;
  return `The canary ${hostname} has ${soak === "failed" ? "failed" : "not had"} its second check.`;
}

export function jobAsResponse(
  hostname: string,
  { action: _action, revision: _revision, created: _created, status, ...result }: JobSummary,
): Response {
  return { hostname, ...result, status: status === "completed" || status === "rejected" ? status : "failed" };
}
