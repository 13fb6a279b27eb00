import type { Command } from "../command.ts";
import { deploy } from "./deploy.ts";
import { forget } from "./forget.ts";
import { hosts } from "./hosts.ts";

export const commands: Record<string, Command> = { deploy, hosts, forget };
