// Which systems are known to work on this host, and which not. No I/O.
import { changesRunningSystem } from "@homelab-deploy/protocol";
import type { StoredGeneration } from "@homelab-deploy/rebuild";
import type { Finish, Observation, Past } from "./entries.ts";
import { baseOf } from "./links.ts";

const RECORDS_KEPT = 20;

type Standing = Past["records"][number]["standing"];

export function standingOf({ records }: Pick<Past, "records">, system: string | null): Standing | undefined {
  return records.find((record) => record.system === system)?.standing;
}

/**
 * The systems that may take the place of a boot default that has failed, the best first: the one that ran, those that
 * were verified, and then `more`. A trial has no generation, and nobody has asked for it to last.
 */
export function soundSystems(
  past: Past,
  before: Observation,
  generations: StoredGeneration[],
  more: (string | null)[] = [],
): string[] {
  const verified = past.records.flatMap(({ system, standing }) => (standing === "verified" ? system : [])).reverse();
  const lasting = [baseOf(before), ...verified].filter((each) => generations.some(({ system }) => system === each));
  return [...new Set([...lasting, ...more])].flatMap((system) =>
    system && (standingOf(past, system) ?? "verified") === "verified" ? system : [],
  );
}

/** What the verdict on the open change, or on a reboot, says of the systems in it. */
export function recordsAfter(
  { open, seen, records }: Past,
  verdict: Finish["verdict"],
  now: Observation,
): Past["records"] {
  const left = open?.isRollback && verdict !== "undone" ? [open.before.running, open.before.profile] : [];
  const sound = left.filter(
    (system) => system !== now.running && system !== now.profile && standingOf({ records }, system) !== "failed",
  );
  const known = withStanding(records, sound, "left");
  if (open && !changesRunningSystem(open.action)) return known;
  if (verdict === "succeeded") {
    // A rollback that needs a reboot has succeeded without running its target.
    return open?.target && open.target.running !== now.running
      ? known
      : withStanding(known, [now.running, baseOf(now)], "verified");
  }
  if (!open) return withStanding(known, [seen?.profile], "failed");
  const { running, profile } = open.target ?? (verdict === "failed" ? now : { running: null, profile: null });
  return withStanding(known, [running, open.isRollback ? null : profile], "failed");
}

export function withStanding(
  records: Past["records"],
  systems: (string | null | undefined)[],
  standing: Standing,
): Past["records"] {
  const fresh = [...new Set(systems)].flatMap((system) => (system ? { system, standing } : []));
  return [...records.filter(({ system }) => !systems.includes(system)), ...fresh].slice(-RECORDS_KEPT);
}
