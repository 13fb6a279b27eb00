import { jobOrder } from "@homelab-deploy/fleet";
import { revisionFields } from "@homelab-deploy/protocol";
import { branch, selectionOf, targetParameters, waitSeconds } from "../parameters.ts";
import { summarisePlans } from "../plan-text.ts";
import { reportResult } from "../results.ts";
import { runJob, waitOf } from "../run-job.ts";
import type { Settings } from "../settings.ts";
import { CHANGES, defineTieredTool } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

export function planTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "plan",
    title: "Plan a deploy",
    description:
      "Builds a pushed commit on NixOS hosts and shows the commits, packages and units that a deploy would change. It switches nothing, but runs the commit's dry activation as root. " +
      "Give exactly one of hostname, role and all.",
    annotations: { ...CHANGES, idempotentHint: true },
    parameters: { ...targetParameters, branch: branch(settings.defaultBranch), wait_seconds: waitSeconds },
    async run(input, call) {
      const order = jobOrder({ action: "plan", ...revisionFields(input.branch) });
      const report = await runJob(selectionOf(input), order, waitOf(input, settings.waitMs), call);
      const { details, plans } = summarisePlans(report.hosts);
      return reportResult(report, details, { plans });
    },
  });
}
