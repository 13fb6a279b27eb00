import { queryOrder } from "@homelab-deploy/fleet";
import { jobId, selectionOf, targetParameters } from "../parameters.ts";
import { reportResult } from "../results.ts";
import type { Settings } from "../settings.ts";
import { CHANGES, defineTieredTool } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

export function cancelTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "cancel",
    title: "Cancel a job",
    description:
      "Stops the job that runs on NixOS hosts, unless it has begun to activate. With a rollout's job_id, it also stops the further waves. Give exactly one of hostname, role and all.",
    annotations: { ...CHANGES, idempotentHint: true },
    parameters: { ...targetParameters, job_id: jobId },
    async run(input, call) {
      const rollout = settings.deploys.find(input.job_id, call.tier);
      const selection = selectionOf(input);
      if (rollout?.isStaged) rollout.stop.abort();
      return reportResult(
        await call.reach(selection, (target) => target.send(queryOrder({ action: "cancel", job: input.job_id }))),
      );
    },
  });
}
