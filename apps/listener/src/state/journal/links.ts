import type { Snapshot } from "@homelab-deploy/rebuild";
import type { Observation } from "./entries.ts";

export function sameSystems(a: Snapshot, b: Snapshot): boolean {
  return a.running === b.running && a.profile === b.profile;
}

/** The running system as a profile would name it: a specialisation has no generation of its own. */
export function baseOf({ running, specialisation }: Observation): string | null {
  return specialisation?.parent ?? running;
}
