import {
  describeDrift,
  describeFollow,
  type HostStatus,
  jobAsResponse,
  NO_SELECTION,
  queryOrder,
  readStatus,
  reportOf,
  type Target,
} from "@homelab-deploy/fleet";
import { cleanLine, formatDuration, type JobSummary, Problem, shortCommit, succeeded } from "@homelab-deploy/protocol";
import type { CallToolResult } from "@modelcontextprotocol/sdk/types.js";
import * as v from "valibot";
import { hostname, jobId } from "../parameters.ts";
import { summarisePlans } from "../plan-text.ts";
import { answerResult, quoteHost, reportResult } from "../results.ts";
import type { Settings } from "../settings.ts";
import { defineTieredTool, READS } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

const JOBS_FOR_ONE_HOST = 5;

export function deployStatusTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "deploy_status",
    title: "Deploy status",
    description:
      "Tells what NixOS hosts run now and which jobs they ran before. With job_id, it tells how that job is going or how it ended.",
    annotations: READS,
    parameters: { hostname: v.optional(hostname), job_id: jobId },
    async run({ hostname, job_id }, call) {
      const followed = settings.deploys.find(job_id, call.tier);
      const report = await followed?.report(0);
      // Only the hosts know how a job ended that was overdue or out of reach.
      const stale =
        followed?.isOver &&
        (report?.missing.some(({ offline }) => !offline) || report?.hosts.some(({ error }) => error === "timeout"));
      if (followed && report && !stale) return reportResult(report, followed.isOver ? [] : followed.phases());
      const selection = { ...NO_SELECTION, patterns: hostname === undefined ? [] : [hostname], reading: true };
      return call.reach(selection, (target) =>
        job_id
          ? jobStatus(job_id, target, report?.skipped ?? [])
          : hostStatus(hostname ? JOBS_FOR_ONE_HOST : 1, target),
      );
    },
  });
}

async function jobStatus(id: string, target: Target, skipped: string[]): Promise<CallToolResult> {
  const { hosts, missing, problem } = await target.send(queryOrder({ action: "history", job: id }));
  const jobs = hosts.flatMap(({ hostname, jobs: [job] = [], plan, warnings, proven }) =>
    job ? { hostname, job, plan, warnings, proven } : [],
  );
  if (jobs.length === 0 && missing.length === 0)
    throw problem ?? new Problem(`No host of this tier knows the job ${id}.`);
  const running = jobs.filter(({ job }) => job.status === "running");
  const ended = jobs
    .filter((each) => !running.includes(each))
    .map(({ hostname, job, ...more }) => ({ ...jobAsResponse(hostname, job), ...more }));
  const { details, plans } = summarisePlans(ended);
  // A host that was busy refused the request without making a job of it.
  const others = hosts.filter((host) => !host.jobs).map((host) => host.hostname);
  return reportResult(
    reportOf(ended, { id, missing, skipped, problem, running: running.map(({ hostname }) => hostname) }),
    [
      ...running.map(
        ({ hostname, job }) => `${hostname} is in its ${job.phase} phase, after ${formatDuration(job.duration_ms)}.`,
      ),
      ...(others.length > 0 ? [`This job did not run on ${others.join(", ")}.`] : []),
      ...details,
    ],
    plans.length > 0 ? { plans } : {},
  );
}

async function hostStatus(limit: number, target: Target): Promise<CallToolResult> {
  const [report, history] = await Promise.all([
    readStatus(target),
    target.send(queryOrder({ action: "history", limit })),
  ]);
  const statuses: HostStatus[] = report.hosts;
  const hosts = statuses.filter(succeeded).map((host) => {
    const { hostname, role, commit, generation, reboot_required, behind, switched_by_hand, proven } = host;
    const jobs = (history.hosts.find((each) => each.hostname === hostname)?.jobs ?? []).slice(0, limit).map(briefly);
    return {
      hostname,
      role,
      commit,
      generation,
      reboot_required,
      behind,
      switched_by_hand,
      proven,
      drift: cleanLine(describeDrift(host).join(", "), 200),
      follow: host.follow ? cleanLine(describeFollow(host), 200) : undefined,
      jobs,
    };
  });
  const lines = hosts.flatMap(({ hostname, commit, generation, reboot_required, drift, follow, jobs }) => [
    `${hostname}: runs ${commit ? shortCommit(commit) : "an unknown commit"}, generation ${generation}${reboot_required ? ", reboot needed" : ""}`,
    ...quoteHost(drift),
    ...quoteHost(follow ? `follows ${follow}` : ""),
    ...jobs.flatMap((job) =>
      quoteHost(
        `job ${job.id}: ${job.action} ${job.revision ?? ""}, ${job.status}${job.error ? ` (${job.error})` : ""}`,
      ),
    ),
  ]);
  return answerResult(report, hosts, lines);
}

function briefly({ id, action, revision, status, error, phase, commit, rolled_back }: JobSummary): Partial<JobSummary> {
  return { id, action, revision: revision && cleanLine(revision, 80), status, error, phase, commit, rolled_back };
}
