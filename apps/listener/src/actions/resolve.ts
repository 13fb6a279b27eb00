import {
  cleanText,
  isFullHash,
  messageOf,
  type Reply,
  type RequestOf,
  type Resolution,
} from "@homelab-deploy/protocol";
import { describeRemote, findNamed, noSuchRevision, parseFlakeUrl, revisionMeant } from "@homelab-deploy/rebuild";
import type { Service } from "../service/context.ts";

const MAX_REVISIONS = 50;

/** What branches and tags point at now. Only hosts know the repository, so clients ask one of them. */
export async function resolve(
  { revisions, or_default }: RequestOf<"resolve">,
  { remote, settings }: Service,
): Promise<Partial<Reply>> {
  // A full hash never names a branch or tag, so git is not asked. A rollout of a built commit can then start while git
  // is down.
  const refs = revisions.every(isFullHash) ? { commits: new Map(), defaultRef: undefined } : await remote.refs();
  const resolutions = revisions.slice(0, MAX_REVISIONS).map((revision): Resolution => {
    try {
      const pin = findNamed(refs, revisionMeant(refs, { revision, or_default }));
      if (!pin) throw noSuchRevision(refs, revision, describeRemote(parseFlakeUrl(settings.job.flakeUrl)));
      return { revision, commit: pin.commit, problem: null };
    } catch (error) {
      return { revision, commit: null, problem: cleanText(messageOf(error)) };
    }
  });
  return { resolutions };
}
