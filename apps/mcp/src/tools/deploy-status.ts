import {
  askForDeployReport,
  branchOf,
  type DeployReport,
  describeDrift,
  describeFollow,
  describeNextBoot,
  type HostStatus,
  queryOrder,
  readDeployReport,
  readStatus,
  reportOf,
  type Selection,
  type Target,
} from "@homelab-deploy/fleet";
import { cleanLine, type JobSummary, Problem, shortCommit, succeeded } from "@homelab-deploy/protocol";
import type { CallToolResult } from "@modelcontextprotocol/sdk/types.js";
import * as v from "valibot";
import { hostname, jobId, readingSelection } from "../parameters.ts";
import { summarisePlans } from "../plan-text.ts";
import { findRecord } from "../records.ts";
import { answerResult, quoteHost, reportResult } from "../results.ts";
import type { Settings } from "../settings.ts";
import { defineTieredTool, READS, type TieredCall } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

const JOBS_FOR_ONE_HOST = 5;

export function deployStatusTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "deploy_status",
    title: "Deploy status",
    description:
      "Tells what NixOS hosts run now and which jobs they ran before. With job_id, it tells how that job or rollout is going or how it ended.",
    annotations: READS,
    parameters: { hostname: v.optional(hostname), job_id: jobId },
    run({ hostname, job_id }, call) {
      const selection = readingSelection({ hostname });
      if (job_id) return jobStatus(job_id, selection, settings, call);
      return call.reach(selection, (target) => hostStatus(hostname ? JOBS_FOR_ONE_HOST : 1, target));
    },
  });
}

async function jobStatus(
  id: string,
  selection: Selection,
  settings: Settings,
  call: TieredCall,
): Promise<CallToolResult> {
  const tracked = settings.deploys.find(id, call.tier);
  if (tracked && !tracked.isOver) {
    const phases = tracked.phases();
    return reportResult(await tracked.report(0), phases, { phases });
  }
  const found = findRecord(id, settings, call);
  if (found && found !== "otherTier") {
    const deployReport = await readDeployReport(found, call.reach);
    const phases = describePhases(deployReport);
    return reportResult(deployReport, phases, phases.length > 0 ? { phases } : {});
  }
  // It has ended before it had a record, or the record could not be kept.
  if (tracked) return reportResult(await tracked.report(0));

  const deployReport = await call.reach(selection, (target) => askForDeployReport(target, id));
  const { details, plans } = summarisePlans(deployReport.hosts);
  const partial = found && new Problem(`That deploy was also for hosts outside ${call.tier}, which this leaves out.`);
  return reportResult(
    partial
      ? reportOf(deployReport.hosts, { ...deployReport, problem: deployReport.problem ?? partial })
      : deployReport,
    [
      ...describePhases(deployReport),
      ...(deployReport.others.length > 0 ? [`This job did not run on ${deployReport.others.join(", ")}.`] : []),
      ...details,
    ],
    plans.length > 0 ? { plans } : {},
  );
}

function describePhases({ phases }: DeployReport): string[] {
  return [...phases].map(([hostname, phase]) => `${hostname} is in its ${phase} phase.`);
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
      branch: host.ref ? cleanLine(branchOf(host.ref) ?? "", 80) : undefined,
      running_generation: host.running_generation,
      next_boot: cleanLine(describeNextBoot(host), 200) || undefined,
      reboot_required,
      behind,
      switched_by_hand,
      proven,
      lock: host.lock ? cleanLine(`by ${host.lock.by}: ${host.lock.reason}`, 200) : undefined,
      drift: cleanLine(describeDrift(host).join(", "), 200),
      follow: host.follow ? cleanLine(describeFollow(host), 200) : undefined,
      jobs,
    };
  });
  const lines = hosts.flatMap(
    ({ hostname, commit, running_generation, next_boot, reboot_required, lock, drift, follow, jobs }) => [
      `${hostname}: runs ${commit ? shortCommit(commit) : "an unknown commit"}${running_generation ? `, generation ${running_generation}` : ""}${reboot_required ? ", reboot needed" : ""}`,
      ...quoteHost(next_boot ? `next boot: ${next_boot}` : ""),
      ...quoteHost(lock ? `locked ${lock}` : ""),
      ...quoteHost(drift),
      ...quoteHost(follow ? `follows ${follow}` : ""),
      ...jobs.flatMap((job) =>
        quoteHost(
          `job ${job.id}: ${job.action} ${job.revision ?? ""}, ${job.status}${job.error ? ` (${job.error})` : ""}`,
        ),
      ),
    ],
  );
  return answerResult(report, hosts, lines, "For a job's output, call logs with its id as job_id.");
}

function briefly({ id, action, revision, status, error, phase, commit, rolled_back }: JobSummary): Partial<JobSummary> {
  return { id, action, revision: revision && cleanLine(revision, 80), status, error, phase, commit, rolled_back };
}
