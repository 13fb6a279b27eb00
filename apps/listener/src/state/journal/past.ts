// Adds the journal's entries up. No I/O.
import { changesRunningSystem, type DeployAction, setsProfile } from "@homelab-deploy/protocol";
import type { Change, Entry, Finish, Move, Observation, Past } from "./entries.ts";
import { baseOf, sameSystems } from "./links.ts";
import { recordsAfterBoot, recordsAfterChange, withFailure, withoutLeft, withStatus } from "./system-status.ts";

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
  // A change that is still open belongs to a job that has died.
  if (past.open) return finishChange(past, past.open, { verdict: "failed", interrupted: true, now });
  const { seen, unsettled } = past;
  if (!seen || sameSystems(seen, now)) return { ...past, seen: now };
  const sameRunning = seen.running === now.running;
  const observed = {
    ...past,
    seen: now,
    since: sameRunning ? past.since : undefined,
    byHand: movedByHand(past, seen, now),
    records: seen.profile === now.profile ? past.records : withoutLeft(past.records, [now.profile]),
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

function movedByHand({ byHand }: Past, seen: Observation, now: Observation): Past["byHand"] {
  const booted = seen.bootId !== now.bootId;
  return {
    running: !booted && (Boolean(byHand?.running) || seen.running !== now.running),
    profile: !(booted && baseOf(now) === now.profile) && (Boolean(byHand?.profile) || seen.profile !== now.profile),
  };
}

/** Whether the links show that this action would have nothing to do. They move before a switch has done its work. */
export function isProven(past: Past, action: DeployAction): boolean {
  const { running, profile } = past.byHand ?? {};
  return isSettled(past, action) && !(running && changesRunningSystem(action)) && !(profile && setsProfile(action));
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
      if (entry.verdict === "overtaken") return withObservation(withoutChange(past), entry.now);
      return past.open ? finishChange(past, past.open, entry) : finishReboot(past, entry);
    case "end":
      return past;
  }
}

/**
 * Applies a `kept` entry. A last move that has been reverted is dropped, so that the next rollback goes back further.
 */
function keep(past: Past, now: Observation, healthy: boolean | undefined): Past {
  const last = past.moves.at(-1);
  const moves = last && sameSystems(last.from, now) ? past.moves.slice(0, -1) : past.moves;
  const systems = [now.running, baseOf(now)];
  const judged = healthy ? withStatus(past.records, systems, "verified") : withFailure(past.records, systems);
  const records = healthy === undefined ? past.records : judged;
  return { ...past, left: now, abandoned: undefined, moves, records };
}

/** Drops a change that someone else has overtaken. A generation that it has made must not pass for one of theirs. */
function withoutChange({ open, seen, ...past }: Past): Past {
  const madeGeneration = open?.committing && open.target?.profile !== open.before.profile;
  return { ...past, seen: seen && madeGeneration ? { ...seen, newest: seen.newest + 1 } : seen };
}

type Ending = Omit<Finish, "type" | "at" | "job"> & { at?: number };

function finishChange(past: Past, change: Change, ending: Ending): Past {
  const { verdict, interrupted, now } = ending;
  const { job, before, target } = change;
  const moved = verdict !== "undone" && !sameSystems(before, now);
  const triedAnother = target?.running !== before.running || (change.committing && target.profile !== before.profile);
  // Whether the next rollback should stay put. Not where the host is back on a failed system: a rollback should then
  // leave that.
  const cameToNothing =
    !moved &&
    !change.isRollback &&
    (verdict === "undone" ? interrupted && !past.unsettled.running : verdict === "failed" && triedAnother);
  return {
    ...afterEnding(past, ending, { running: changesRunningSystem(change.action), profile: change.committing }),
    moves: moved ? withMove(past.moves, { job, from: before, to: now }) : past.moves,
    ...(cameToNothing && { abandoned: job }),
    records: recordsAfterChange(past.records, change, ending),
    excusedUnits: change.excusedUnits,
  };
}

/** The verdict on the reboot with which a job went on. It joins the job's own move, if that made one. */
function finishReboot(past: Past, ending: Finish): Past {
  const { job, verdict, interrupted, now } = ending;
  const { seen = now, moves } = past;
  const ownMove = moves.at(-1)?.job === job ? moves.at(-1) : undefined;
  const earlierMoves = ownMove ? moves.slice(0, -1) : moves;
  const from = ownMove?.from ?? seen;
  // It may have had to go back further than to where its job began.
  const overshot = baseOf(from) !== seen.profile && ![baseOf(from), from.profile].includes(now.profile);
  const moved = verdict === "undone" ? overshot : ownMove && !sameSystems(from, now);
  return {
    ...afterEnding(past, ending, { running: true, profile: false }),
    moves: moved ? withMove(earlierMoves, { job, from, to: now }) : earlierMoves,
    records: interrupted ? past.records : recordsAfterBoot(past.records, seen.profile, ending),
  };
}

/** What every ending changes. A part that it has `touched` is unsettled after a failure, and settled after a success. */
function afterEnding(past: Past, { verdict, runningUnits, now, at }: Ending, touched: Past["unsettled"]): Past {
  const isUnsettled = (part: keyof Past["unsettled"]): boolean =>
    touched[part] && verdict !== "undone" ? verdict === "failed" : past.unsettled[part];
  const isByHand = (part: keyof Past["unsettled"]): boolean =>
    Boolean(past.byHand?.[part]) && !(touched[part] && verdict === "succeeded");
  return {
    ...past,
    byHand: { running: isByHand("running"), profile: isByHand("profile") },
    open: undefined,
    seen: now,
    left: now,
    since: (past.seen ?? now).running === now.running ? past.since : at,
    abandoned: verdict === "undone" ? past.abandoned : undefined,
    unsettled: { running: isUnsettled("running"), profile: isUnsettled("profile") },
    runningUnits: verdict === "succeeded" && touched.running ? undefined : (runningUnits ?? past.runningUnits),
  };
}

function withMove(moves: Move[], move: Move): Move[] {
  return [...moves, move].slice(-MOVES_KEPT);
}
