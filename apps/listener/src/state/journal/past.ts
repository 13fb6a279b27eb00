// Adds the journal's entries up. No I/O.
import { changesRunningSystem, type DeployAction, setsProfile } from "@homelab-deploy/protocol";
import type { Entry, Finish, Move, Observation, Past } from "./entries.ts";
import { baseOf, sameSystems } from "./links.ts";
import { recordsAfter, withStanding } from "./standing.ts";

const MOVES_KEPT = 10;

export const NO_PAST: Past = {
  moves: [],
  unsettled: { running: false, profile: false },
  records: [],
  excusedUnits: [],
};

export function replay(entries: Entry[], from: Past = NO_PAST): Past {
  return entries.reduce(applyEntry, from);
}

/** The past up to this moment, for a host on which no job is changing anything. */
export function withObservation(past: Past, now: Observation): Past {
  // Its job has gone without a word.
  if (past.open) return finish(past, { job: past.open.job, verdict: "failed", interrupted: true, now });
  const { seen, unsettled } = past;
  if (!seen || sameSystems(seen, now)) return { ...past, seen: now };
  const sameRunning = seen.running === now.running;
  const observed = {
    ...past,
    seen: now,
    since: sameRunning ? past.since : undefined,
    unsettled: {
      running: unsettled.running && sameRunning,
      profile: unsettled.profile && seen.profile === now.profile,
    },
  };
  // A reboot, into whichever generation, is no change.
  if (seen.profile === now.profile && seen.bootId !== now.bootId) return observed;
  // The second half of a switch belongs to the first: nixos-rebuild moves the profile first, and nh the running system.
  const last = past.moves.at(-1);
  const whole = baseOf(now) === now.profile && baseOf(seen) !== seen.profile;
  if (
    whole &&
    last?.job === null &&
    (seen.profile === now.profile || (sameRunning && baseOf(last.from) !== now.profile))
  )
    return { ...observed, moves: past.moves.with(-1, { ...last, to: now }) };
  if (whole && seen.profile === now.profile) return observed;
  return { ...observed, abandoned: undefined, moves: withMove(past.moves, { job: null, from: seen, to: now }) };
}

/** Whether the links are not where the last job left them. A reboot into the profile is nobody's switch. */
export function wasSwitchedByHand({ left }: Past, now: Observation): boolean {
  if (!left) return false;
  return now.profile !== left.profile || (now.running !== left.running && baseOf(now) !== left.profile);
}

/** A failed switch can leave the links on the new system, which must not pass for "nothing to do". */
export function isSettled({ unsettled }: Past, action: DeployAction): boolean {
  return !unsettled.running && !(unsettled.profile && setsProfile(action));
}

function applyEntry(past: Past, entry: Entry): Past {
  switch (entry.type) {
    case "checkpoint":
      return entry.past;
    case "found":
      return withObservation(past, entry.now);
    case "kept":
      return keep(withObservation(past, entry.now), entry.now, entry.healthy);
    case "begin":
      return { ...withObservation(past, entry.change.before), open: entry.change };
    case "committing":
      return { ...past, open: past.open && { ...past.open, committing: true } };
    case "default_failed":
      return { ...past, open: past.open && { ...past.open, saferDefault: entry.saferDefault } };
    case "finish":
      return finish(past, entry);
    case "end":
      return past;
  }
}

/** From here on, the way back leads past whatever has come to nothing. */
function keep(past: Past, now: Observation, healthy: boolean | undefined): Past {
  const last = past.moves.at(-1);
  const moves = last && sameSystems(last.from, now) ? past.moves.slice(0, -1) : past.moves;
  const records = healthy ? withStanding(past.records, [now.running, baseOf(now)], "verified") : past.records;
  return { ...past, left: now, abandoned: undefined, moves, records };
}

/** Without an open change, this is the verdict on the reboot with which the job went on. */
function finish(
  past: Past,
  { job, verdict, interrupted, runningUnits, now, at }: Omit<Finish, "type" | "at"> & { at?: number },
): Past {
  const { open, seen = now } = past;
  const closed = { ...past, open: undefined };
  if (verdict === "overtaken") return withObservation(closed, now);

  const ownMove = !open && past.moves.at(-1)?.job === job ? past.moves.at(-1) : undefined;
  const earlierMoves = ownMove ? past.moves.slice(0, -1) : past.moves;
  const from = open?.before ?? ownMove?.from ?? seen;
  // A reboot may have had to go back further than to where its job began.
  const overshot = !open && baseOf(from) !== seen.profile && ![baseOf(from), from.profile].includes(now.profile);
  const moved = verdict === "undone" ? overshot : (open || ownMove) && !sameSystems(from, now);
  const triedAnother =
    open && (open.target?.running !== from.running || (open.committing && open.target.profile !== from.profile));
  // A host that is back on a system that had failed still has that one to leave.
  const cameToNothing =
    !moved &&
    !open?.isRollback &&
    (verdict === "undone" ? interrupted && !past.unsettled.running : verdict === "failed" && triedAnother);

  const ran = open ? changesRunningSystem(open.action) : true;
  const touched = (part: boolean, was: boolean): boolean => (part && verdict !== "undone" ? verdict === "failed" : was);
  return {
    ...closed,
    seen: now,
    left: now,
    since: seen.running === now.running ? past.since : at,
    moves: moved ? withMove(earlierMoves, { job, from, to: now }) : earlierMoves,
    abandoned: cameToNothing ? job : verdict === "undone" ? past.abandoned : undefined,
    unsettled: {
      running: touched(ran, past.unsettled.running),
      profile: touched(open?.committing ?? false, past.unsettled.profile),
    },
    records: interrupted ? past.records : recordsAfter(past, verdict, now),
    runningUnits: verdict === "succeeded" ? undefined : (runningUnits ?? past.runningUnits),
    excusedUnits: open?.excusedUnits ?? past.excusedUnits,
  };
}

function withMove(moves: Move[], move: Move): Move[] {
  return [...moves, move].slice(-MOVES_KEPT);
}
