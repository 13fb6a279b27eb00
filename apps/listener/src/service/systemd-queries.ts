import { Fault, RateFault } from "@homelab-deploy/protocol";
import { System } from "@homelab-deploy/rebuild";
import type { Settings } from "../settings.ts";

/** Each query starts a process, so their number is limited. */
const MAX_AT_ONCE = 8;
let running = 0;

export async function askSystemd<T>({ job }: Settings, ask: () => Promise<T>): Promise<T> {
  if (!new System(job.systemRoot).hasSystemd)
    throw new Fault("missing_tool", "This host has no systemd, or --system-root keeps the listener away from it.");
  if (running >= MAX_AT_ONCE) throw new RateFault("Too many are asking about units at once.", 1000);
  running++;
  try {
    return await ask();
  } finally {
    running--;
  }
}
