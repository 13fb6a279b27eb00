import { messageOf, plural } from "@homelab-deploy/protocol";
import { expiredGenerations } from "@homelab-deploy/rebuild";
import { baseOf } from "../../state/journal/links.ts";
import type { JobContext } from "../context.ts";

/**
 * Deletes old generations, where the listener is set to, and says whether any went.
 * Their store paths go at the next garbage collection.
 */
export async function rotateGenerations(context: JobContext, forRetry: boolean = false): Promise<boolean> {
  const { system, journal, settings, profile, reporter } = context;
  const [now, { open, moves }] = [journal.observe(), journal.recorded];
  const previous = open?.before ?? moves.at(-1)?.from;
  const needed = [baseOf(now), system.booted(), previous && baseOf(previous), previous?.profile];
  const expired = expiredGenerations(system.generations(), settings.retention, now.generation, needed, Date.now());
  try {
    await profile.delete(expired);
  } catch (error) {
    reporter.warn(`old generations were not deleted: ${messageOf(error)}`);
    return false;
  }
  if (forRetry && expired.length > 0)
    reporter.warn(`the bootloader failed, so ${plural(expired.length, "old generation")} went before a second try`);
  return expired.length > 0;
}
