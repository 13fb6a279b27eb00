import { deployOrder } from "@homelab-deploy/fleet";
import { DeployAction } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { branch, selectionOf, targetParameters, waitSeconds } from "../parameters.ts";
import { reportResult } from "../results.ts";
import { runJob, waitOf } from "../run-job.ts";
import type { Settings } from "../settings.ts";
import { CHANGES, defineTieredTool } from "../tiered-tool.ts";
import type { Tool } from "../tool.ts";
import { described } from "../tool.ts";

const ACTIONS =
  "switch: now and at boot; test: now only; boot: at the next boot; dry-activate: only show what would restart";

export function deployTools(settings: Settings): Tool[] {
  return defineTieredTool(settings, {
    name: "deploy",
    title: "Deploy",
    description:
      "Builds a pushed commit on NixOS hosts and activates it. A host that then fails its health checks rolls back by itself. " +
      "Give exactly one of hostname, role and all.",
    annotations: CHANGES,
    parameters: {
      ...targetParameters,
      branch: branch(settings.defaultBranch),
      action: v.optional(described(DeployAction, ACTIONS), "switch"),
      wait_seconds: waitSeconds,
    },
    async run(input, call) {
      const order = deployOrder({
        action: input.action,
        revision: input.branch,
        force: false,
        logs: false,
        noRollback: false,
      });
      return reportResult(await runJob(selectionOf(input), order, waitOf(input, settings.waitMs), call));
    },
  });
}
