import { Problem } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import { reportOf } from "../exchange/report.ts";
import { isOnlyBuilt, jobAsResponse } from "../queries/logs.ts";
import type { Target } from "../routing/target.ts";
import type { Account } from "./account.ts";

/** The account of a job of which this client has no record: only the hosts that have it can say that they were meant. */
export async function askForAccount(target: Target, id: string): Promise<Account & { others: string[] }> {
  const { hosts, missing, problem } = await target.send(queryOrder({ action: "history", job: id }), {
    observer: () => {},
  });
  const found = hosts.flatMap(({ hostname, jobs: [job] = [], plan, warnings, proven }) =>
    job ? { hostname, job, plan, warnings, proven } : [],
  );
  if (found.length === 0 && missing.length === 0)
    throw problem ?? new Problem(`No host that was asked knows the job ${id}.`);
  const running = found.filter(({ job }) => job.status === "running");
  const built = found.filter(({ job }) => isOnlyBuilt(job, id));
  const ended = found
    .filter(({ job }) => job.status !== "running" && !isOnlyBuilt(job, id))
    .map(({ hostname, job, ...more }) => ({ ...jobAsResponse(hostname, job), ...more }));
  const phases = new Map(running.map(({ hostname, job }) => [hostname, job.phase ?? ""]));
  const unfinished =
    built.length > 0
      ? new Problem(
          "That rollout has built on hosts that it has not activated.",
          "Only its own client's record tells whether it goes on.",
        )
      : undefined;
  const skipped = built.map(({ hostname }) => hostname);
  return {
    ...reportOf(ended, { id, missing, skipped, problem: problem ?? unfinished, running: [...phases.keys()] }),
    driven: false,
    phases,
    // A host that was busy refused the request without making a job of it.
    others: hosts.filter((host) => !host.jobs).map((host) => host.hostname),
  };
}
