import { type FleetSettings, Tier } from "@homelab-deploy/protocol";
import { defineTool, described, type Tool } from "../tool.ts";
import { DEPLOY_ANNOTATIONS, runDeploy, withBranch } from "./deploy.ts";

export function deployAdminTool(admin: FleetSettings, defaultBranch: string): Tool {
  return defineTool({
    name: "deploy_admin",
    title: "Deploy to any tier, prod included",
    description:
      "Like deploy, but with the admin's key, so it can change production hosts. " +
      "Use it only when the user asks for that tier. Give the tier and exactly one of hostname, role and all.",
    annotations: DEPLOY_ANNOTATIONS,
    parameters: { tier: described(Tier, "The tier to deploy to"), ...withBranch(defaultBranch) },
    run: (input, call) => runDeploy(admin, input.tier, input, call),
  });
}
