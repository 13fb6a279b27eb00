import { asFault, shortCommit, shortRef } from "@homelab-deploy/protocol";
import {
  doubtAbout,
  mayBeUnchosen,
  type Pin,
  requireAllowedRef,
  requireSigner,
  revisionMeant,
} from "@homelab-deploy/rebuild";
import type { Wanted } from "../../state/approval-rules.ts";
import type { Approval } from "../../state/formats.ts";
import type { JobContext } from "../context.ts";
import { conditionsOf, dropApproval, findApproval } from "./approval.ts";
import { requireForward, requireTip } from "./forward-only.ts";

/** The commit that a revision means, if this host may run it. With that, the job has started. */
export async function resolve(wanted: Wanted, context: JobContext): Promise<Approval> {
  const approval = await approve(wanted, context);
  context.reporter.started(approval);
  if (approval.doubt) context.reporter.warn(approval.doubt);
  if (approval.unconfirmed)
    context.reporter.warn(
      `the repository is away, so ${shortCommit(approval.commit)} was checked only when it was built`,
    );
  return approval;
}

async function approve(wanted: Wanted, context: JobContext): Promise<Approval> {
  const asked = { revision: wanted.revision, lease: wanted.lease ?? undefined };
  // A host that follows a branch runs only what it has just seen there.
  const earlier = context.job.record.follows ? undefined : findApproval(wanted, context);
  if (earlier?.use === "rollout") return earlier.approval;
  // Before the checks, so that a change during them voids the approval.
  const conditions = conditionsOf(context);
  try {
    const pin = await askGit(wanted, context);
    const doubt = await findDoubt(wanted, pin, context);
    return { ...pin, ...asked, doubt, forwardOnly: Boolean(wanted.forward_only), conditions, at: Date.now() };
  } catch (error) {
    if (!earlier) throw error;
    if (asFault(error).code !== "repository_unreachable") {
      dropApproval(context);
      throw error;
    }
    return { ...earlier.approval, ...asked, doubt: undefined, forwardOnly: false, unconfirmed: true };
  }
}

async function askGit(wanted: Wanted, context: JobContext): Promise<Pin> {
  const { repository, settings, job } = context;
  const revision = revisionMeant(await repository.refs(), wanted);
  const pin = await (wanted.commit ? repository.resolvePinned(wanted.commit, revision) : repository.resolve(revision));
  if (job.record.follows) await requireTip(pin, revision, context);
  if (wanted.forward_only) await requireForward(pin, revision, context);
  if (settings.allowRefs.length > 0) await requireAllowedRef(repository, pin.commit, settings.allowRefs);
  if (settings.allowedSigners) await requireSigner(repository, pin.commit, settings.allowedSigners, job.dir.path);
  return pin;
}

async function findDoubt(wanted: Wanted, { ref }: Pin, context: JobContext): Promise<string | undefined> {
  const { job, repository, flake, hostFile, system } = context;
  if (job.record.follows || !mayBeUnchosen(wanted)) return undefined;
  const refs = await repository.refs();
  const taken = revisionMeant(refs, wanted);
  const had = hostFile.originOf(system.snapshot().running)?.ref;
  if (taken !== wanted.revision && had && shortRef(had) === wanted.revision)
    return `${wanted.revision} is gone, so this is the default branch, ${shortRef(ref)}.`;
  return doubtAbout(taken, refs, flake);
}
