// A test host can say anything in discovery, but it cannot hear the subjects of prod. So a claim about prod that no key
// proves counts only once that name has answered there.
import type { Surroundings } from "../exchange/surroundings.ts";
import { isChosen, isExcluded, type Selection } from "../routing/selection.ts";
import { subjectFor, tierOfSubject, whyUnreachable } from "../routing/subjects.ts";
import { factsOf, type HostFacts } from "./known-hosts.ts";
import { callHost } from "./roll-call.ts";

/** Sets aside each claim that would decide something about a selected prod host, unless that host bears it out. */
export async function confirmProd(selection: Selection, around: Surroundings): Promise<void> {
  const { bus, settings, discovery, known, warnings } = around;
  const { claims } = discovery;
  const doubted = claims.names.filter((name) => !claims.isVouchedFor(name) && !isExcluded(selection, name));
  const confirm = async (hostname: string): Promise<void> => {
    const claim = claims.claimOf(hostname);
    const claimed = claim && factsOf(claim.announcement);
    const [subject] = [claimed, known.get(hostname)].flatMap(
      (facts) => (facts && prodSubjectOf(facts, selection, settings.templates)) ?? [],
    );
    if (!claimed || subject === undefined) return;
    const presence = await callHost(bus, settings, hostname, subject);
    // A key that may not reach prod can do nothing to it either.
    if (presence === "denied") return;
    claims.hold(hostname);
    if (presence !== "absent") return claims.confirm(hostname);
    const why =
      (claimed.tier === "prod" && whyUnreachable(claimed, settings.templates)) ||
      `answers discovery, but not on ${subject}, so that was ignored.\n` +
        "Let its key subscribe to that subject. If it is no prod host, a host is lying.";
    warnings.add(hostname, why);
  };
  await Promise.all(doubted.map(confirm));
}

/** A subject of prod on which the host listens, if by these facts the selection reaches it in prod. */
function prodSubjectOf(host: HostFacts, selection: Selection, templates: string[]): string | undefined {
  const selected = selection.subjects.find(
    (subject) => host.subjects.includes(subject) && tierOfSubject(subject, templates) === "prod",
  );
  if (host.tier !== "prod" || !(selected || isChosen(selection, host))) return selected;
  const own = (["host", "role", "tier"] as const).map((reach) => subjectFor(host, reach, templates));
  return own.find(Boolean) ?? selected;
}
