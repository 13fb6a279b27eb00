import { jobOrder } from "@homelab-deploy/fleet";
import { hostOrAll, readingSelection } from "../parameters.ts";
import { reportResult } from "../results.ts";
import { runJob, waitOf } from "../run-job.ts";
import type { Settings } from "../settings.ts";
import { defineTieredTool, READS } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

export function healthTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "health",
    title: "Check health",
    description: "Runs the hosts' own health checks once, and looks for newly failed units.",
    annotations: READS,
    parameters: hostOrAll,
    async run(input, call) {
      const report = await runJob(
        readingSelection(input),
        jobOrder({ action: "health" }),
        waitOf({}, settings.waitMs),
        call,
      );
      const isIll = report.hosts.some(({ error }) => error === "health_check_failed");
      const next =
        (report.running.length > 0 && "Call health again.") ||
        (isIll && "For a service's journal, call logs with hostname and unit.") ||
        undefined;
      // A check is in no history, so its id would lead nowhere.
      return reportResult({ ...report, id: undefined }, [], { changed: false }, next);
    },
  });
}
