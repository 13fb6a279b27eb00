import { deployRequest, Fleet } from "@homelab-deploy/fleet";
import { DeployAction, type FleetSettings, Revision, type Tier } from "@homelab-deploy/protocol";
import type { CallToolResult } from "@modelcontextprotocol/sdk/types.js";
import * as v from "valibot";
import { reportResult } from "../results.ts";
import type { Settings } from "../settings.ts";
import { selectionOf, targetParameters } from "../target.ts";
import { type Call, defineTool, described, type Tool } from "../tool.ts";

export const deployParameters = {
  ...targetParameters,
  branch: v.optional(described(Revision, "A pushed branch, tag or commit hash"), "master" as string),
  action: v.optional(
    described(
      DeployAction,
      "switch: now and at boot; test: now only; boot: at the next boot; dry-activate: only show what would restart",
    ),
    "switch",
  ),
};

export const DEPLOY_ANNOTATIONS = {
  readOnlyHint: false,
  destructiveHint: true,
  idempotentHint: false,
  openWorldHint: false,
};

/** The parameters, with the branch that this server defaults to. */
export function withBranch(defaultBranch: string): typeof deployParameters {
  return { ...deployParameters, branch: v.optional(deployParameters.branch.wrapped, defaultBranch) };
}

export function deployTool({ fleet, defaultBranch }: Settings): Tool {
  return defineTool({
    name: "deploy",
    title: "Deploy to test hosts",
    description:
      "Builds a pushed commit on NixOS hosts of the test tier, activates it, and waits for each host's result. " +
      "It cannot reach prod. Give exactly one of hostname, role and all.",
    annotations: DEPLOY_ANNOTATIONS,
    parameters: withBranch(defaultBranch),
    run: (input, call) => runDeploy(fleet, "test", input, call),
  });
}

export async function runDeploy(
  settings: FleetSettings,
  tier: Tier,
  input: v.InferOutput<v.ObjectSchema<typeof deployParameters, undefined>>,
  { observer, signal }: Call,
): Promise<CallToolResult> {
  const selection = selectionOf(input, tier);
  const order = deployRequest({ action: input.action, revision: input.branch, force: false, logs: false });
  return reportResult(await Fleet.use(settings, observer, signal, (fleet) => fleet.send(selection, order)));
}
