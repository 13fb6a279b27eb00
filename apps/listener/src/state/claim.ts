import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { errnoOf, messageOf, UsageProblem } from "@homelab-deploy/protocol";
import { isAlive, ownProcessId } from "@homelab-deploy/rebuild";
import { Owner } from "./formats.ts";
import { StoredFile } from "./stored-file.ts";

/** A listener that was just told to stop needs a moment. */
const HANDOVER_MS = 2000;

/** Makes this the only listener of a state directory: two would each run a job. */
export async function claimStateDir(stateDir: string): Promise<void> {
  const file = new StoredFile(join(stateDir, "listener.json"), Owner);
  try {
    const other = file.read()?.process;
    for (const since = performance.now(); other && isAlive(other); await sleep(50)) {
      if (performance.now() - since < HANDOVER_MS) continue;
      throw new UsageProblem(
        `Another listener (pid ${other.pid}) uses ${stateDir}.`,
        "Stop it, or pass another --state-dir.",
      );
    }
    mkdirSync(stateDir, { recursive: true, mode: 0o700 });
    file.write({ process: ownProcessId() });
  } catch (cause) {
    // The listener starts even with a full disk, to tell clients that it is full.
    if (errnoOf(cause) === "ENOSPC") return;
    if (cause instanceof UsageProblem) throw cause;
    throw new UsageProblem(
      `Cannot use the state directory ${stateDir}: ${messageOf(cause)}.`,
      "Run as root, or pass --state-dir.",
    );
  }
}
