import type { Settings } from "../settings.ts";
import type { Jobs } from "./jobs.ts";
import type { Responder } from "./responder.ts";

/** What the handlers of a running listener work with. */
export interface Service {
  settings: Settings;
  responder: Responder;
  jobs: Jobs;
}
