import type { Settings } from "../settings.ts";
import type { Tool } from "../tool.ts";
import { cancelTools } from "./cancel.ts";
import { deployTools } from "./deploy.ts";
import { deployStatusTools } from "./deploy-status.ts";
import { healthTools } from "./health.ts";
import { listHostsTool } from "./list-hosts.ts";
import { logsTools } from "./logs.ts";
import { planTools } from "./plan.ts";
import { rollbackTools } from "./rollback.ts";
import { unitsTools } from "./units.ts";

export function createTools(settings: Settings): Tool[] {
  return [
    listHostsTool,
    deployTools,
    deployStatusTools,
    planTools,
    logsTools,
    unitsTools,
    healthTools,
    cancelTools,
    rollbackTools,
  ].flatMap((create) => create(settings));
}
