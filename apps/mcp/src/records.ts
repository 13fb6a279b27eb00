import { RecordStore, type StoredRollout } from "@homelab-deploy/fleet";
import type { Settings } from "./settings.ts";
import type { TieredCall } from "./tiered-tool.ts";

/** The record that an id names. `otherTier` where it holds hosts that this call may neither see nor touch. */
export function findRecord(
  id: string | undefined,
  { fleet }: Settings,
  { tier }: TieredCall,
): StoredRollout | "otherTier" | undefined {
  const stored = new RecordStore(fleet).find(id);
  return stored && [...stored.record.hosts.values()].some((host) => host.tier !== tier) ? "otherTier" : stored;
}

export function ownRecord(id: string | undefined, settings: Settings, call: TieredCall): StoredRollout | undefined {
  const found = findRecord(id, settings, call);
  return found === "otherTier" ? undefined : found;
}
