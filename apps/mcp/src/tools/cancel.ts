import { cancelOrder, cancelRollout, stopRollout } from "@homelab-deploy/fleet";
import { hasTarget, jobId, selectionOf, targetParameters } from "../parameters.ts";
import { ownRecord } from "../records.ts";
import { reportResult } from "../results.ts";
import type { Settings } from "../settings.ts";
import { CHANGES, defineTieredTool } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

export function cancelTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "cancel",
    title: "Cancel a job",
    description:
      "Stops the job that runs on NixOS hosts, unless it has begun to activate. A deploy's job_id alone stops all of it, further waves too. Otherwise give exactly one of hostname, role and all.",
    annotations: { ...CHANGES, idempotentHint: true },
    parameters: { ...targetParameters, job_id: jobId },
    async run(input, call) {
      const stored = ownRecord(input.job_id, settings, call);
      if (stored && !hasTarget(input)) return reportResult(await cancelRollout(stored, call.reach, false));
      const selection = selectionOf(input);
      const tracked = settings.deploys.find(input.job_id, call.tier);
      if (stored?.record.plan.settings.staged) await stopRollout(stored);
      else if (tracked?.isStaged) tracked.stop.abort();
      return reportResult(await call.reach(selection, (target) => target.send(cancelOrder(input.job_id, false))));
    },
  });
}
