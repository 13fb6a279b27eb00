// A listener from before the journal keeps its past as flags in host.json, and a rollback can bring one back at any
// time. So the flags are written for it, and whatever it has written is taken into the journal. No I/O.
import { changesRunningSystem } from "@homelab-deploy/protocol";
import type { Snapshot, StoredGeneration } from "@homelab-deploy/rebuild";
import type { HostFlags } from "../formats.ts";
import type { Observation, Past } from "./entries.ts";
import { NO_PAST } from "./past.ts";
import { wayBack } from "./way-back.ts";

/** Stands where a job's id would. No id has a space. */
const BY_HAND = "by hand";

export function toFlags(past: Past, generations: StoredGeneration[]): HostFlags {
  const { open, seen, left, since, unsettled } = past;
  if (open) {
    return {
      previous: { ...linksOf(open.before), root: open.job },
      left: undefined,
      unsettled: {
        running: unsettled.running || changesRunningSystem(open.action),
        profile: unsettled.profile || open.committing,
      },
      excusedUnits: open.excusedUnits,
    };
  }
  const last = past.moves.at(-1);
  const previous = last && seen && wayBack({ ...past, abandoned: undefined }, seen, generations);
  return {
    previous: previous && { ...linksOf(previous), root: last.job ?? BY_HAND },
    left: left && { ...linksOf(left), since },
    unsettled,
    excusedUnits: past.excusedUnits,
  };
}

export function fromFlags({ previous, left, unsettled, excusedUnits }: HostFlags, bootId: string): Past {
  const newest = Math.max(previous?.generation ?? 0, left?.generation ?? 0);
  const observed = (links: Snapshot): Observation => ({ ...linksOf(links), newest, bootId });
  if (left) {
    const job = previous?.root === BY_HAND ? null : (previous?.root ?? null);
    const moves = previous ? [{ job, from: observed(previous), to: observed(left) }] : [];
    return { ...NO_PAST, seen: observed(left), left: linksOf(left), since: left.since, moves, unsettled, excusedUnits };
  }
  if (!previous) return { ...NO_PAST, unsettled, excusedUnits };
  // `left` is absent from the start of a change to its end.
  const before = observed(previous);
  const action = (!unsettled.running && "boot") || (unsettled.profile ? "switch" : "test");
  const change = { job: previous.root, before, target: null, excusedUnits, isRollback: false };
  return { ...NO_PAST, seen: before, open: { ...change, action, committing: unsettled.profile } };
}

function linksOf({ running, profile, generation }: Snapshot): Snapshot {
  return { running, profile, generation };
}
