import type { Settings } from "../settings.ts";
import type { Tool } from "../tool.ts";
import { deployTool } from "./deploy.ts";
import { deployAdminTool } from "./deploy-admin.ts";
import { listHostsTool } from "./list-hosts.ts";

export function createTools(settings: Settings): Tool[] {
  const adminTools = settings.admin ? [deployAdminTool(settings.admin, settings.defaultBranch)] : [];
  return [deployTool(settings), ...adminTools, listHostsTool(settings)];
}
