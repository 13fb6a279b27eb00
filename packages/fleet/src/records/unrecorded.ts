import { ACTIONS, isAction, Problem } from "@homelab-deploy/protocol";
import { queryOrder } from "../exchange/orders.ts";
import { reportOf } from "../exchange/report.ts";
import { doubtAboutCanary, isOnlyBuilt, jobAsResponse } from "../queries/job-log.ts";
import type { Target } from "../routing/target.ts";
import type { DeployReport } from "./deploy-report.ts";

/** The report of a job of which this client has no record. A change is taken to be meant for every host that is asked. */
export async function askForDeployReport(target: Target, id: string): Promise<DeployReport & { others: string[] }> {
  const { hosts, missing, problem } = await target.send(queryOrder({ action: "history", job: id }), {
    observer: () => {},
  });
  const found = hosts.flatMap(({ hostname, jobs: [job] = [], plan, warnings, proven, soak }) =>
    job ? { hostname, job, plan, warnings, proven, soak } : [],
  );
  if (found.length === 0 && missing.length === 0)
    throw problem ?? new Problem(`No host that was asked knows the job ${id}.`);
  const running = found.filter(({ job }) => job.status === "running");
  const built = found.filter(({ job }) => isOnlyBuilt(job, id));
  const ended = found
    .filter(({ job }) => job.status !== "running" && !isOnlyBuilt(job, id))
    .map(({ hostname, job, ...more }) => ({ ...jobAsResponse(hostname, job), ...more }));
  const phases = new Map(running.map(({ hostname, job }) => [hostname, job.phase ?? ""]));
  // A host that was busy refused the request without making a job of it.
  const others = hosts.filter((host) => !host.jobs).map((host) => host.hostname);
  const isChange = found.some(({ job }) => isAction(job.action) && ACTIONS[job.action].altersHost);
  const doubts = [
    built.length > 0 && "That rollout has built on hosts that it has not activated.",
    ...found.map(doubtAboutCanary),
    isChange &&
      others.length > 0 &&
      `It did not run on ${others.join(", ")}. If it was not meant to, name only its own hosts.`,
  ].filter(Boolean);
  const unfinished =
    doubts.length > 0 ? new Problem(doubts.join("\n"), "Only its own client's record tells more.") : undefined;
  const skipped = built.map(({ hostname }) => hostname);
  return {
    ...reportOf(ended, { id, missing, skipped, problem: problem ?? unfinished, running: [...phases.keys()] }),
    driven: false,
    phases,
    others: isChange ? [] : others,
  };
}
