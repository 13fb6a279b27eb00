import type { Announcement } from "@homelab-deploy/protocol";
import type { FleetContext } from "../context.ts";
import { NO_SELECTION } from "../routing/selection.ts";
import { whyUnreachable } from "../routing/subjects.ts";
import { tierChangeProblem } from "../routing/tiers.ts";
import { byName } from "./by-name.ts";
import { confirmClaims } from "./confirm-claims.ts";
import { factsOf, type HostFacts } from "./host-facts.ts";
import { describeUnproven, keyOf } from "./proof.ts";

/** A host that has answered discovery, or should have. */
export interface HostEntry extends HostFacts {
  announcement: Announcement | undefined;
  hasKey: boolean;
  /** The inventory allows it to be away. */
  optional: boolean;
  /** Why nothing proves that it is who it says, worded to follow its name. */
  unproven: string | undefined;
  /** Why its answer does not count, worded likewise. */
  refusal: string | undefined;
  /** Why this host's word cannot be trusted. */
  conflict: string | undefined;
  /** Why this client cannot address it. */
  unreachable: string | undefined;
  clockAheadMs: number | undefined;
}

export async function listHosts(context: FleetContext, signal: AbortSignal | undefined): Promise<HostEntry[]> {
  const { discovery, known, settings, warnings } = context;
  const { claims } = discovery;
  await discovery.settle([...known.keys()], true, signal);
  // A name with a conflict is listed as such, so it need not be confirmed.
  const exclude = claims.names.filter((hostname) => conflictOf(hostname, context));
  await confirmClaims({ ...NO_SELECTION, exclude }, context);

  return [...new Set([...claims.names, ...known.keys()])].sort(byName).flatMap((hostname) => {
    const [announcement, refusal] = [claims.announcementOf(hostname), claims.refusalOf(hostname)];
    const claim = announcement || refusal ? claims.claimOf(hostname) : undefined;
    const facts = (announcement ? undefined : known.get(hostname)) ?? (claim && factsOf(claim.announcement));
    if (!facts) return [];
    warnings.add(hostname, claims.ignoredOf(hostname));
    return {
      ...facts,
      announcement,
      hasKey: keyOf(hostname, settings) !== undefined,
      optional: Boolean(settings.inventory[hostname]?.optional),
      unproven: claim?.proven ? undefined : describeUnproven(hostname, settings),
      refusal,
      conflict: conflictOf(hostname, context),
      unreachable: whyUnreachable(facts, settings.templates),
      clockAheadMs: claim?.clockAheadMs,
    };
  });
}

/** The announcements that are worth remembering: none that a test host could have made up about prod, or about a host with a key. */
export function memorableHosts(context: FleetContext): Announcement[] {
  const { discovery, settings } = context;
  return discovery.hosts.filter(
    ({ hostname, tier }) =>
      !conflictOf(hostname, context) &&
      (discovery.claims.isVouchedFor(hostname) || (tier === "test" && !keyOf(hostname, settings))),
  );
}

function conflictOf(hostname: string, { discovery: { claims }, known }: FleetContext): string | undefined {
  const [claimed, earlier] = [claims.announcementOf(hostname), known.get(hostname)];
  if (claimed && claims.isContested(hostname)) return claims.contestOf(hostname).message;
  return claimed && earlier && earlier.tier !== claimed.tier
    ? tierChangeProblem(claimed.tier, earlier).message
    : undefined;
}
