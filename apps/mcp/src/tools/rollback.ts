import { jobOrder } from "@homelab-deploy/fleet";
import { selectionOf, targetParameters, waitSeconds, wholeNumber } from "../parameters.ts";
import { reportResult } from "../results.ts";
import { runJob, waitOf } from "../run-job.ts";
import type { Settings } from "../settings.ts";
import { CHANGES, defineTieredTool } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";

export function rollbackTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "rollback",
    title: "Roll back",
    description:
      "Returns NixOS hosts to what they ran before their last change. A failed deploy has rolled back already, and a second " +
      "call undoes the first. Give exactly one of hostname, role and all.",
    annotations: CHANGES,
    parameters: {
      ...targetParameters,
      generation: wholeNumber(1, 1_000_000, "This generation instead"),
      wait_seconds: waitSeconds,
    },
    async run(input, call) {
      const order = jobOrder({ action: "rollback", generation: input.generation });
      return reportResult(await runJob(selectionOf(input), order, waitOf(input, settings.waitMs), call));
    },
  });
}
