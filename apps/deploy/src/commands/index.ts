import type { Command } from "../command.ts";
import { deploy } from "./deploy.ts";
import { doctor } from "./doctor.ts";
import { forget } from "./forget.ts";
import { hosts } from "./hosts.ts";
import { init } from "./init.ts";
import { keygen } from "./keygen.ts";

export const commands: Record<string, Command> = { deploy, hosts, forget, init, keygen, doctor };
