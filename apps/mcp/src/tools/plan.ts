import { describePlan, groupPlans, jobOrder } from "@homelab-deploy/fleet";
import { cleanText } from "@homelab-deploy/protocol";
import { branch, selectionOf, targetParameters, waitSeconds } from "../parameters.ts";
import { HOST_TEXT_BUDGET, quoteHost, reportResult } from "../results.ts";
import { runJob, waitOf } from "../run-job.ts";
import type { Settings } from "../settings.ts";
import { defineTieredTool, READS } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

const MAX_LINES_PER_PART = 25;

export function planTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "plan",
    title: "Plan a deploy",
    description:
      "Builds a pushed commit on NixOS hosts and shows the commits, packages and units that a deploy would change. It activates nothing. " +
      "If it returns before the build ends, call it again once deploy_status shows the job done. Give exactly one of hostname, role and all.",
    annotations: READS,
    parameters: { ...targetParameters, branch: branch(settings.defaultBranch), wait_seconds: waitSeconds },
    async run(input, call) {
      const order = jobOrder({ action: "plan", revision: input.branch });
      const report = await runJob(selectionOf(input), order, waitOf(input, settings.waitMs), call);
      const groups = groupPlans(report.hosts);
      const plans = groups.map(({ hostnames, plan }) => {
        const text = describePlan(plan)
          .map(([heading, lines]) => `${heading}: ${firstOf(lines).join("\n  ")}`)
          .join("\n");
        const { changes, reboot_required, size_change } = plan;
        return {
          hostnames,
          changes,
          reboot_required,
          size_change,
          details: cleanText(text, Math.floor(HOST_TEXT_BUDGET / groups.length)),
        };
      });
      const details = plans.flatMap(({ hostnames, details }) =>
        details ? [`Changes on ${hostnames.join(", ")}:`, ...quoteHost(details)] : [],
      );
      return reportResult(report, details, { plans });
    },
  });
}

function firstOf(lines: string[]): string[] {
  return lines.length <= MAX_LINES_PER_PART
    ? lines
    : [...lines.slice(0, MAX_LINES_PER_PART), `… and ${lines.length - MAX_LINES_PER_PART} more`];
}
