import type { Command } from "../command.ts";
import { build } from "./build.ts";
import { cancel } from "./cancel.ts";
import { deploy } from "./deploy.ts";
import { doctor } from "./doctor.ts";
import { forget } from "./forget.ts";
import { generations } from "./generations.ts";
import { health } from "./health.ts";
import { history } from "./history.ts";
import { hosts } from "./hosts.ts";
import { init } from "./init.ts";
import { keygen } from "./keygen.ts";
import { lock } from "./lock.ts";
import { logs } from "./logs.ts";
import { plan } from "./plan.ts";
import { rollback } from "./rollback.ts";
import { secrets } from "./secrets.ts";
import { serve } from "./serve.ts";
import { status } from "./status.ts";
import { units } from "./units.ts";
import { unlock } from "./unlock.ts";

export const commands: Record<string, Command> = {
  deploy,
  plan,
  build,
  rollback,
  cancel,
  lock,
  unlock,
  secrets,
  status,
  history,
  logs,
  units,
  health,
  generations,
  hosts,
  forget,
  init,
  keygen,
  doctor,
  serve,
};
