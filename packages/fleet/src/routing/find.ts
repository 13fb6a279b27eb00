import { Problem } from "@homelab-deploy/protocol";
import type { FleetContext } from "../context.ts";
import { confirmClaims } from "../hosts/confirm-claims.ts";
import { factsOf } from "../hosts/host-facts.ts";
import { planRoutes, type Routing, type RoutingFacts } from "./routes.ts";
import { isByName, isChosen, isExcluded, isGlob, isOpenEnded, isReached, type Selection } from "./selection.ts";
import { tierChangeProblem } from "./tiers.ts";

/** Waits for the selected hosts, checks what they say, and decides where to publish. */
export async function findRouting(
  selection: Selection,
  context: FleetContext,
  signal: AbortSignal | undefined,
): Promise<Routing> {
  const { discovery, known, settings } = context;
  const { claims } = discovery;
  const reached = [...known.values()].filter(
    (host) => isReached(selection, host) && !isExcluded(selection, host.hostname),
  );
  const spelt = selection.earlier?.keys() ?? selection.patterns.filter((name) => !isGlob(name));
  const expected = [...reached.map((host) => host.hostname), ...spelt];
  await discovery.settle(expected, !selection.earlier && (reached.length === 0 || isOpenEnded(selection)), signal);
  // Dropped claims matter only where the selection relies on discovery to name its hosts.
  if (claims.overflowed && !isByName(selection))
    throw new Problem(
      "Discovery is flooded with answers, so nothing was started.",
      "A host is inventing them: hd-deploy hosts may show which.",
    );

  // A host that has moved out of prod would only seem to be missing there.
  for (const host of selection.tier ? [] : discovery.hosts.map(factsOf)) {
    const earlier = known.get(host.hostname);
    if (
      earlier?.tier === "prod" &&
      host.tier === "test" &&
      isChosen(selection, host) &&
      !claims.isContested(host.hostname)
    )
      throw tierChangeProblem(host.tier, earlier);
  }
  await confirmClaims(selection, context);
  // The wait may have ended on a claim that has now been set aside.
  await discovery.settle(expected, false, signal);

  // A contested name is an error if the selection reaches any of the hosts that claim it.
  const named = new Set(expected);
  const contested = claims.names.find(
    (hostname) =>
      claims.isContested(hostname) &&
      (named.has(hostname) || claims.rivalsOf(hostname).some((each) => isReached(selection, factsOf(each)))),
  );
  if (contested) throw claims.contestOf(contested);

  const refused: RoutingFacts["refused"] = new Map();
  for (const hostname of claims.names) {
    const [claim, reason] = [claims.claimOf(hostname), claims.refusalOf(hostname)];
    if (claim && reason) refused.set(hostname, { facts: factsOf(claim.announcement), reason });
  }
  const present = new Map(discovery.hosts.map((host) => [host.hostname, factsOf(host)]));
  return planRoutes(selection, {
    present,
    known,
    refused,
    inventory: settings.inventory,
    templates: settings.templates,
  });
}
