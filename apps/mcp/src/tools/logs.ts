import { queryOrder } from "@homelab-deploy/fleet";
import { succeeded } from "@homelab-deploy/protocol";
import { hostname, jobId, selectionOf, wholeNumber } from "../parameters.ts";
import { answerResult, HOST_TEXT_BUDGET, quoteHost } from "../results.ts";
import type { Settings } from "../settings.ts";
import { defineTieredTool, READS } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

const USUAL_LINES = 50;

export function logsTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "logs",
    title: "Read a job's log",
    description: "Returns the end of the output of one host's latest job, or of the job with that id.",
    annotations: READS,
    parameters: { hostname, job_id: jobId, lines: wholeNumber(1, 200, `How many lines; ${USUAL_LINES} unless given`) },
    async run(input, call) {
      const order = queryOrder({ action: "log", job: input.job_id, tail: input.lines ?? USUAL_LINES });
      const report = await call.reach(selectionOf(input), (target) => target.send(order));
      const hosts = report.hosts.filter(succeeded).map(({ hostname, jobs: [job] = [], lines = [] }) => ({
        hostname,
        job_id: job?.id,
        status: job?.status,
        lines: lines.join("\n").slice(-HOST_TEXT_BUDGET).toWellFormed().split("\n"),
      }));
      const lines = hosts.flatMap((host) => [
        `${host.hostname}: job ${host.job_id}, ${host.status}`,
        ...host.lines.flatMap(quoteHost),
      ]);
      return answerResult(report, hosts, lines);
    },
  });
}
