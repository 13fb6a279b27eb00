import { messageOf } from "@homelab-deploy/protocol";
import { expiredGenerations } from "@homelab-deploy/rebuild";
import type { JobContext } from "../context.ts";

/** Deletes old generations, where the listener is set to. The store paths go at the next garbage collection. */
export async function rotateGenerations({ system, memory, settings, profile, reporter }: JobContext): Promise<void> {
  const [now, { previous }] = [system.snapshot(), memory.read()];
  const needed = [now.running, system.booted(), previous?.running, previous?.profile];
  const expired = expiredGenerations(system.generations(), settings.retention, now.generation, needed, Date.now());
  await profile
    .delete(expired)
    .catch((error: unknown) => reporter.warn(`old generations were not deleted: ${messageOf(error)}`));
}
