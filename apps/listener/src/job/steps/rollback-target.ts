// Where `hd-deploy rollback` leads, or why it leads nowhere.
import { join } from "node:path";
import { Fault, jobRules, type RequestOf } from "@homelab-deploy/protocol";
import { realPath, type Snapshot, type StoredGeneration, specialisationOf } from "@homelab-deploy/rebuild";
import { JobDir } from "../../state/job-dir.ts";
import { readEnd } from "../../state/job-end.ts";
import { type Job, JobStore } from "../../state/job-store.ts";
import type { Move, Past } from "../../state/journal/entries.ts";
import { sameSystems } from "../../state/journal/links.ts";
import { isSettled, wasSwitchedByHand } from "../../state/journal/past.ts";
import { statusOf } from "../../state/journal/system-status.ts";
import { asSnapshot, moveOf, wayBack } from "../../state/journal/way-back.ts";
import type { JobContext } from "../context.ts";

/** `stay` says why the host is where it should be already. */
export type Destination = { target: Snapshot } | { stay: string };

type Asked = Pick<RequestOf<"rollback">, "generation" | "undo" | "job" | "mode">;

export function findDestination({ generation, undo, job, mode }: Asked, context: JobContext): Destination {
  if ([generation, undo, job].filter((field) => field !== undefined && field !== null).length > 1)
    throw new Fault("invalid_request", "A rollback takes only one of a generation and a job.");
  if (typeof generation === "number")
    return { target: inSpecialisation(asSnapshot(findGeneration(generation, context)), context) };
  const destination =
    (undo && beforeOwnJob(undo, context)) ||
    (job ? beforeJob(job, context) : (otherHalf(mode, context) ?? beforeLastChange(context)));
  return "target" in destination ? { target: requirePresent(destination.target, context) } : destination;
}

export function findJob(id: string, { job }: JobContext): Job {
  return new JobStore(join(job.dir.path, ".."), false).requireRelated(id);
}

function beforeLastChange(context: JobContext): Destination {
  const { now, past } = context.journal.current();
  const target = wayBack(past, now, context.system.generations());
  if (!target)
    throw new Fault(
      "no_such_generation",
      "This host has no earlier system.",
      "hd-deploy generations lists what it has.",
    );
  if (target.fromGeneration) return { target: inSpecialisation(target, context) };
  if (!sameSystems(target, now) || !isSettled(past, "switch"))
    return { target: withSoundDefault(target, past, context) };
  return {
    stay: past.abandoned
      ? `The last job, ${past.abandoned}, has left nothing to undo`
      : "The last change is gone already",
  };
}

/** After a rollback of only the running system or the boot default, one of the other part leads to the same place. */
function otherHalf(mode: Asked["mode"], context: JobContext): Destination | undefined {
  const { past } = context.journal.current();
  const [undone, last] = [past.moves.at(-2), past.moves.at(-1)];
  if (!mode || mode === "switch" || !undone || !last?.job || past.abandoned) return undefined;
  const [asked, done] = mode === "boot" ? (["profile", "running"] as const) : (["running", "profile"] as const);
  const request = new JobDir(join(context.job.dir.path, "..", last.job)).record.read()?.request;
  const isHalf = last.from[asked] === last.to[asked] && last.to[done] === undone.from[done];
  return isHalf && request && jobRules(request).job === "rollback"
    ? { target: withSoundDefault(undone.from, past, context) }
    : undefined;
}

function beforeJob(id: string, context: JobContext): Destination {
  const { journal } = context;
  const { now, past } = journal.current();
  const job = findJob(id, context);
  if (jobRules(job.record.request).job === "secrets")
    throw new Fault(
      "invalid_request",
      `Job ${id} pushed secrets, which no rollback undoes.`,
      "Push the earlier values.",
    );
  const found = moveOf(past, job.record.id, now);
  if (!found) {
    if (past.abandoned === job.record.id && !isSettled(past, "switch")) return { target: now };
    const reply = readEnd(job, journal)?.reply;
    if (reply?.rebooted && !reply.rolled_back && reply.system === now.running)
      return { stay: "That job only rebooted the host" };
    if (reply?.changed && !reply.rolled_back) throw changedSince(job.record.id, undefined);
    return { stay: reply?.rolled_back ? "That job was rolled back already" : "That job changed nothing" };
  }
  if (sameSystems(found.move.from, now) && isSettled(past, "switch")) return { stay: "That job is undone already" };
  if (found.later) throw changedSince(job.record.id, found.later, found.move.from.generation);
  return { target: found.move.from };
}

/**
 * The target of a rollout's undo. Any success would count as rolled back, so this throws unless that job made the last
 * change.
 */
function beforeOwnJob(id: string, { journal }: JobContext): Destination {
  const { now, past } = journal.current();
  const last = past.moves.at(-1);
  if (last?.job !== id || wasSwitchedByHand(past, now)) throw changedSince(id, undefined);
  return { target: last.from };
}

function changedSince(id: string, later: Move | undefined, generation?: number | null): Fault {
  const how = later ? `, last ${later.job ? `by job ${later.job}` : "by hand"}` : "";
  return new Fault(
    "too_late",
    `The host has changed since job ${id}${how}, so that was not undone.`,
    `hd-deploy history tells how.${generation ? ` --to ${generation} goes back to before that job all the same.` : ""}`,
  );
}

/** A system from a `test` by hand has no root. Its boot default is then the nearest thing. */
function requirePresent(target: Snapshot, { reporter }: JobContext): Snapshot {
  if (!target.profile || !realPath(target.profile)) {
    throw new Fault(
      "no_such_generation",
      `What this host had before (generation ${target.generation}) has been garbage collected.`,
      "hd-deploy generations lists what it has, for --to.",
    );
  }
  if (target.running && realPath(target.running)) return target;
  reporter.warn("the system that ran before has been garbage collected, so the boot default of that time is used");
  return { ...target, running: target.profile };
}

/** The boot default of that time may have failed since, while the system that ran has not. */
function withSoundDefault(target: Snapshot, past: Past, { system, reporter }: JobContext): Snapshot {
  const own = system.generationOf(target.running);
  if (!own || statusOf(past, target.profile) !== "failed" || statusOf(past, target.running) === "failed") return target;
  reporter.warn(`generation ${target.generation} has failed here, so it does not become the boot default again`);
  return asSnapshot(own);
}

/** A host stays in its specialisation where that generation has it. */
function inSpecialisation(target: Snapshot, context: JobContext): Snapshot {
  const name = context.wantedSpecialisation();
  return { ...target, running: (name && target.profile && specialisationOf(target.profile, name)) || target.running };
}

function findGeneration(wanted: number, { system }: JobContext): StoredGeneration {
  const all = system.generations();
  const found = all.find(({ number }) => number === wanted);
  if (found) return found;
  const numbers = all.slice(-20).map(({ number }) => number);
  throw new Fault(
    "no_such_generation",
    `This host has no generation ${wanted}.`,
    `It has ${numbers.join(", ") || "none"}.`,
  );
}
