// Which systems are known to work on this host, and which not. No I/O.
import { changesRunningSystem } from "@homelab-deploy/protocol";
import type { StoredGeneration } from "@homelab-deploy/rebuild";
import type { Change, Finish, Observation, Past } from "./entries.ts";
import { baseOf } from "./links.ts";

const RECORDS_KEPT = 20;

type Records = Past["records"];
type SystemStatus = Records[number]["standing"];
type Systems = (string | null | undefined)[];

export function statusOf(
  { records }: Pick<Past, "records">,
  system: string | null | undefined,
): SystemStatus | undefined {
  return records.find((record) => record.system === system)?.standing;
}

/**
 * Whether the system has failed after a boot. Only a good boot clears that, because checks under another kernel prove
 * nothing.
 */
export function hasFailedBoot({ records }: Pick<Past, "records">, system: string | null): boolean {
  return records.some((record) => record.system === system && record.failedBoot);
}

/**
 * The systems that may take the place of a boot default that has failed, the best first: the one that ran, those that
 * were verified, and then `more`. A trial was never the boot default, and nobody has asked for it to last.
 */
export function soundSystems(
  past: Past,
  before: Observation,
  generations: StoredGeneration[],
  more: (string | null)[] = [],
): string[] {
  const hasGeneration = (system: string | null): boolean => generations.some((each) => each.system === system);
  const ran = baseOf(before);
  const lasting = hasGeneration(ran) || past.moves.some(({ from }) => from.profile === ran) ? [ran] : [];
  const verified = past.records.flatMap(({ system, standing }) => (standing === "verified" ? system : [])).reverse();
  return [...new Set([...lasting, ...verified.filter(hasGeneration), ...more])].flatMap((system) =>
    system && (statusOf(past, system) ?? "verified") === "verified" && !hasFailedBoot(past, system) ? system : [],
  );
}

/** What the verdict on a change says of the systems in it. */
export function recordsAfterChange(
  records: Records,
  change: Change,
  { verdict, interrupted, blameless, now }: Pick<Finish, "verdict" | "interrupted" | "blameless" | "now">,
): Records {
  const { before, target, isRollback } = change;
  const runs = changesRunningSystem(change.action);
  if (interrupted) {
    // It is left running, half tried.
    const untried = runs && verdict === "failed" && now.running !== before.running;
    return untried ? withFailure(records, [now.running, baseOf(now)]) : records;
  }
  const chosen = [target?.running, target?.profile, now.profile];
  const left = isRollback && verdict !== "undone" ? [before.running, before.profile] : [];
  // A rollback of the boot default has left the running system too, though that takes a reboot.
  const kept = change.action === "boot" && before.running === before.profile ? [now.profile] : [now.running, ...chosen];
  const known = withStatus(
    verdict === "succeeded" ? withoutLeft(records, [now.profile]) : records,
    left.filter((system) => !kept.includes(system) && statusOf({ records }, system) !== "failed"),
    "left",
  );
  if (!runs || blameless) return known;
  if (verdict === "succeeded") {
    // A rollback that needs a reboot has succeeded without running its target.
    const ranTarget = !target || target.running === now.running;
    return ranTarget ? withStatus(known, [now.running, baseOf(now)], "verified") : known;
  }
  const tried = target ?? (verdict === "failed" ? now : undefined);
  if (isRollback) return withFailure(known, [tried?.running]);
  const systems = [tried?.running, tried?.profile];
  return tried?.running === before.running ? withFailure(known, systems) : withStatus(known, systems, "failed");
}

/** What the verdict on a reboot into `booted` says of it. */
export function recordsAfterBoot(records: Records, booted: string | null, { verdict, now }: Finish): Records {
  const failedBoot = verdict !== "succeeded";
  const systems = failedBoot ? [booted] : [now.running, baseOf(now)];
  return withStatus(records, systems, failedBoot ? "failed" : "verified").map((record) =>
    systems.includes(record.system) ? { ...record, failedBoot } : record,
  );
}

/** Marks systems as failed, except those that were verified or left earlier: the cause may be an outage elsewhere. */
export function withFailure(records: Records, systems: Systems): Records {
  const unproven = systems.filter((system) => !["verified", "left"].includes(statusOf({ records }, system) ?? ""));
  return withStatus(records, unproven, "failed");
}

/** Forgets that a rollback has left these systems, because someone has chosen them again. */
export function withoutLeft(records: Records, systems: Systems): Records {
  return records.filter(
    ({ system, standing, failedBoot }) => standing !== "left" || failedBoot || !systems.includes(system),
  );
}

export function withStatus(records: Records, systems: Systems, standing: SystemStatus): Records {
  const fresh = [...new Set(systems)].flatMap((system) =>
    system ? { ...records.find((record) => record.system === system), system, standing } : [],
  );
  return [...records.filter(({ system }) => !systems.includes(system)), ...fresh].slice(-RECORDS_KEPT);
}
