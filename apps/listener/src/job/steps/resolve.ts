import { type ActivateRequest, Fault, shortCommit } from "@homelab-deploy/protocol";
import { findNamed, type Pin, requireAllowedRef, requireSigner } from "@homelab-deploy/rebuild";
import { wasSwitchedByHand } from "../../state/journal/past.ts";
import type { JobContext } from "../context.ts";

/** The commit that a revision means, if this host may run it. With that, the job has started. */
export async function resolve(
  wanted: Pick<ActivateRequest, "revision" | "commit" | "forward_only">,
  context: JobContext,
): Promise<Pin> {
  const { repository, settings, job, reporter } = context;
  const pin = await (wanted.commit
    ? repository.resolvePinned(wanted.commit, wanted.revision)
    : repository.resolve(wanted.revision));
  if (wanted.forward_only) await requireForward(pin, wanted.revision, context);
  if (settings.allowRefs.length > 0) await requireAllowedRef(repository, pin.commit, settings.allowRefs);
  if (settings.allowedSigners) await requireSigner(repository, pin.commit, settings.allowedSigners, job.dir.path);
  reporter.started(pin);
  return pin;
}

/** A branch's tip is never late. An older commit is, unless the host is known to have nothing after it. */
async function requireForward(
  { commit }: Pin,
  revision: string,
  { repository, hostFile, journal }: JobContext,
): Promise<void> {
  const tip = findNamed(await repository.refs(), revision);
  if (tip?.commit === commit) return;
  const late = (why: string): Fault =>
    new Fault("superseded", `${shortCommit(commit)} is not the tip of ${revision}, and ${why}.`);
  if (!tip || !(await repository.isAncestor(commit, tip.commit))) throw late("no longer on it");
  const { now, past } = journal.current();
  if (wasSwitchedByHand(past, now)) throw late("the host has been switched by hand");
  for (const origin of [now.running, now.profile].flatMap((path) => hostFile.originOf(path) ?? [])) {
    if (origin.commit !== commit && (await repository.isAncestor(commit, origin.commit)))
      throw late(`the host has the later ${shortCommit(origin.commit)}`);
  }
}
