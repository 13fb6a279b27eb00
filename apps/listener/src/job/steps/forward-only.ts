import { join } from "node:path";
import { Fault, shortCommit } from "@homelab-deploy/protocol";
import { findNamed, type Pin, type Snapshot } from "@homelab-deploy/rebuild";
import { JobDir } from "../../state/job-dir.ts";
import type { Move, Past } from "../../state/journal/entries.ts";
import { wasSwitchedByHand } from "../../state/journal/past.ts";
import { statusOf } from "../../state/journal/system-status.ts";
import type { JobContext } from "../context.ts";

/** Webhooks arrive late and twice. Throws where this commit would take the host back, or undo an admin's rollback. */
export async function requireForward({ commit }: Pin, revision: string, context: JobContext): Promise<void> {
  const tip = findNamed(await context.repository.refs(), revision);
  const isTip = tip?.commit === commit;
  const why = await (isTip ? whyNotTip(tip, context) : whyNotEarlier(commit, tip, context));
  if (!why) return;
  throw new Fault(
    "superseded",
    `${shortCommit(commit)} is ${isTip ? `the tip of ${revision}, but` : `not the tip of ${revision}, and`} ${why}.`,
    "If it is wanted all the same, deploy it with hd-deploy.",
  );
}

/** Throws if the followed branch has moved on. The host may have been suspended since the follower saw this tip. */
export async function requireTip({ commit }: Pin, revision: string, { repository }: JobContext): Promise<void> {
  if (findNamed(await repository.refs(), revision)?.commit === commit) return;
  throw new Fault("superseded", `${shortCommit(commit)} is no longer the tip of ${revision}.`);
}

/**
 * Why the branch's tip must not be deployed, if so. A later commit of the same branch is no reason, because a force
 * push is deliberate.
 */
async function whyNotTip({ commit, ref }: Pin, context: JobContext): Promise<string | undefined> {
  const { now, past } = context.journal.current();
  const present = originsOf(now, context);
  if (present.every((origin) => origin?.commit === commit)) return undefined;
  const sinceDeploy = past.moves.slice(past.moves.findLastIndex((move) => !isByAdmin(move, past, context)) + 1);
  // Choosing another generation in the boot menu is no `Move` in the journal, so `past.left` is looked at too.
  const left = [
    ...sinceDeploy.map(({ from }) => from),
    ...(past.left && wasSwitchedByHand(past, now) ? [past.left] : []),
  ];
  if (left.some((links) => originsOf(links, context).some((origin) => origin?.commit === commit)))
    return "the host has had it, and was rolled back or switched by hand";
  const later = await findLater(
    commit,
    present.filter((origin) => origin?.ref !== ref),
    context,
  );
  return later && `the host has the later ${shortCommit(later.commit)} of ${later.ref}`;
}

/**
 * Why a commit that is not the tip must not be deployed, if so. It may be only if the host has had nothing but its
 * ancestors.
 */
async function whyNotEarlier(commit: string, tip: Pin | undefined, context: JobContext): Promise<string | undefined> {
  const { repository, journal } = context;
  if (!tip || !(await repository.isAncestor(commit, tip.commit))) return "no longer on it";
  const { now, past } = journal.current();
  if (wasSwitchedByHand(past, now)) return "the host has been switched by hand";
  const present = originsOf(now, context);
  if (present.every((origin) => origin?.commit === commit)) return undefined;
  for (const origin of present) {
    if (!origin) return "the host's own commit is not known";
    if (!(await repository.isAncestor(origin.commit, commit)))
      return `the host has ${shortCommit(origin.commit)}, which does not come before it`;
  }
  const had = past.moves.flatMap(({ from }) => originsOf(from, context));
  const leftBehind = had.find((origin) => origin?.commit === commit) ?? (await findLater(commit, had, context));
  return leftBehind && `the host has had ${shortCommit(leftBehind.commit)}, and was taken back from it`;
}

async function findLater(commit: string, origins: (Pin | undefined)[], context: JobContext): Promise<Pin | undefined> {
  for (const origin of new Map(origins.map((each) => [each?.commit, each])).values()) {
    if (origin && origin.commit !== commit && (await context.repository.isAncestor(commit, origin.commit)))
      return origin;
  }
  return undefined;
}

function originsOf({ running, profile }: Snapshot, { hostFile }: JobContext): (Pin | undefined)[] {
  return [running, profile].map((system) => hostFile.originOf(system));
}

/**
 * Whether a person has made this move, by hand or with a rollback. A rollout's own undo does not count, so its commit
 * may be retried.
 */
function isByAdmin({ job, from }: Move, past: Past, { settings }: JobContext): boolean {
  if (job === null) return true;
  const request = new JobDir(join(settings.stateDir, "jobs", job)).record.read()?.request;
  if (!request) return [from.running, from.profile].some((system) => statusOf(past, system) === "left");
  return request.action === "rollback" && !request.undo;
}
