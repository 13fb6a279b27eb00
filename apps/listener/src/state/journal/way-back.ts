// Where a host goes back to: after a change that has failed, and when someone asks. No I/O.
import { changesRunningSystem } from "@homelab-deploy/protocol";
import type { Snapshot, StoredGeneration } from "@homelab-deploy/rebuild";
import type { Change, Move, Observation, Past } from "./entries.ts";
import { baseOf } from "./links.ts";

/** The links to put back. A part that is absent is left alone. */
export interface Restoration {
  running?: string | null;
  profile?: { system: string | null; generation: number | null };
  /** Someone else has put their own system on a part. */
  overtaken: boolean;
}

/** What undoes a change that has failed or was cut short. */
export function restorationFor(change: Change, now: Observation): Restoration {
  const { before, target, saferDefault } = change;
  const known = [before.running, before.profile, target?.running, target?.profile];
  const isOurs = (system: string | null): boolean => !target || known.includes(system);
  const [ownRunning, ownProfile] = [isOurs(now.running) || isOurs(baseOf(now)), isOurs(now.profile)];
  const restoration: Restoration = { overtaken: !ownRunning || !ownProfile };

  if (ownProfile && saferDefault) restoration.profile = { system: saferDefault, generation: null };
  else if (ownProfile && (change.committing || now.profile !== before.profile))
    restoration.profile = { system: before.profile, generation: before.generation };

  // After a power cut the host has booted its old default, so the running system needs no restoring.
  const bootedOldDefault =
    now.bootId !== before.bootId && baseOf(now) === before.profile && target?.profile !== before.profile;
  if (ownRunning && !bootedOldDefault && (changesRunningSystem(change.action) || now.running !== before.running))
    restoration.running = before.running;
  return restoration;
}

/** `fromGeneration`: the journal has not seen it run, so its specialisation is not known. */
type WayBack = Snapshot & { fromGeneration?: boolean };

/** What the host had before its last change. That is what it has now, if the change has come to nothing. */
export function wayBack(past: Past, now: Observation, generations: StoredGeneration[]): WayBack | undefined {
  if (past.abandoned) return now;
  const last = past.moves.at(-1);
  if (!last) return previousGeneration(now, generations, 0);
  // Several switches by hand look like one, but each has left a generation.
  const switched = last.job === null && last.from.running !== last.to.running;
  const unseen = switched ? previousGeneration(last.to, generations, last.from.newest) : undefined;
  return unseen ?? last.from;
}

/** The change that a job has made, and the later one that stands on top of it, if any does. */
export function moveOf(past: Past, job: string, now: Observation): { move: Move; later: Move | undefined } | undefined {
  const at = past.moves.findLastIndex((move) => move.job === job);
  const move = past.moves[at];
  if (!move) return undefined;
  const later = past.moves.slice(at + 1).at(-1);
  // A rollback of only one part leaves the rest of this change to be undone.
  const stands = (["running", "profile", "generation"] as const).every((part) =>
    [move.from[part], move.to[part]].includes(now[part]),
  );
  return { move, later: stands ? undefined : later };
}

export function asSnapshot({ number, system }: StoredGeneration): Snapshot {
  return { running: system, profile: system, generation: number };
}

/** The generation before these links, among those above `floor`. After a `test`, that is the profile's own. */
function previousGeneration(links: Observation, all: StoredGeneration[], floor: number): WayBack | undefined {
  const onTest = !all.some(({ system }) => system === baseOf(links));
  const found = all.findLast(({ number, system }) =>
    onTest ? number === links.generation : number < (links.generation ?? 0) && system !== links.profile,
  );
  return found && found.number > floor ? { ...asSnapshot(found), fromGeneration: true } : undefined;
}
