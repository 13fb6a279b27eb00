import { join } from "node:path";
import { Checks } from "@homelab-deploy/rebuild";
import { StoredFile } from "./stored-file.ts";

/** The checks of the listener that started last. After a switch that restarts it, these are the new commit's own. */
export function currentChecks(stateDir: string): StoredFile<Checks> {
  return new StoredFile(join(stateDir, "checks.json"), Checks);
}
