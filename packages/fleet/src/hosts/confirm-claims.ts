// A host can say anything in discovery, but it hears only its own subjects. So a claim about prod, or to a name that has a
// key, counts only once that name has answered on a subject that the liar could not hear.
import type { FleetContext } from "../context.ts";
import { isChosen, isExcluded, isReached, type Selection } from "../routing/selection.ts";
import { subjectFor, tierOfSubject, whyUnreachable } from "../routing/subjects.ts";
import type { Claim } from "./claims.ts";
import { factsOf, type HostFacts } from "./host-facts.ts";
import { keyOf } from "./proof.ts";
import { callHost, type RollCallAnswer } from "./roll-call.ts";

/**
 * Asks each selected host with an unproven claim on its own subject, and ignores the claim if it does not answer there.
 */
export async function confirmClaims(selection: Selection, context: FleetContext): Promise<void> {
  const { claims } = context.discovery;
  const doubted = claims.names.filter((name) => !claims.isVouchedFor(name) && !isExcluded(selection, name));
  await Promise.all(
    doubted.flatMap((name) => claims.claimOf(name) ?? []).map((claim) => confirm(claim, selection, context)),
  );
}

async function confirm(claim: Claim, selection: Selection, context: FleetContext): Promise<void> {
  const { settings, discovery, known, notSigning, warnings } = context;
  const claimed = factsOf(claim.announcement);
  const { hostname } = claimed;
  const earlier = known.get(hostname);
  const inProd = [claimed, earlier].flatMap((facts) =>
    facts ? prodSubjectsOf(facts, selection, settings.templates) : [],
  );
  const own =
    !claim.proven &&
    earlier?.tier === "test" &&
    keyOf(hostname, settings) &&
    [claimed, earlier].some((facts) => isReached(selection, facts))
      ? subjectFor(earlier, "host", settings.templates)
      : undefined;
  const subjects =
    inProd.length > 0 && !settings.testOnly ? [...new Set(inProd)] : [own].filter((each) => each !== undefined);
  const isProd = subjects[0] === inProd[0];
  // A dry run asks nobody, but knows that a test host is not on the subjects of prod.
  if (subjects.length === 0 || (selection.dryRun && !(isProd && earlier?.tier === "test"))) return;

  const presence = selection.dryRun ? "absent" : await callOnAny(hostname, subjects, context);
  // A key that may not reach prod can do nothing to it either.
  if (presence === "denied") return;
  if (presence !== "absent") {
    if (isProd) discovery.claims.confirm(hostname);
    if (!presence.proven) notSigning.add(hostname);
    return;
  }
  discovery.claims.hold(hostname);
  const why =
    whyUnreachable(claimed, settings.templates) ??
    `answers discovery, but not on ${subjects[0]}, so that was ignored.\n` +
      "Let its key subscribe to that subject. If that is not its place, a host is lying.";
  warnings.add(hostname, why);
}

async function callOnAny(
  hostname: string,
  subjects: string[],
  { bus, settings }: FleetContext,
): Promise<RollCallAnswer> {
  let presence: RollCallAnswer = "absent";
  for (const subject of subjects) {
    presence = await callHost(bus, settings, hostname, subject);
    if (typeof presence !== "string") break;
  }
  return presence;
}

/**
 * The prod subjects on which the selection would reach this host: its own, and the one that it shares. Empty if there
 * are none.
 */
function prodSubjectsOf(host: HostFacts, selection: Selection, templates: string[]): string[] {
  const selected = selection.subjects.find(
    (subject) => host.subjects.includes(subject) && tierOfSubject(subject, templates) === "prod",
  );
  const reached = host.tier === "prod" && (selected || isChosen(selection, host));
  const [own, role, tier] = (["host", "role", "tier"] as const).map((reach) => subjectFor(host, reach, templates));
  const subjects = reached ? [own, selected ?? (selection.role ? role : (tier ?? role))] : [selected];
  return subjects.filter((subject) => subject !== undefined);
}
