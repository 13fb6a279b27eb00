import {
  didYouMean,
  type Inventory,
  Problem,
  quote,
  type Reach,
  TIERS,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import type { HostFacts } from "../hosts/host-facts.ts";
import { checkSubject } from "./mistakes.ts";
import { isBroadcast, isChosen, isExcluded, isGlob, matches, type Selection } from "./selection.ts";
import { candidates, describeForeignSubjects, subjectFor, tierOfSubject } from "./subjects.ts";
import { checkTiers, tierChangeProblem } from "./tiers.ts";

/** One subject to publish on, and who should answer there. */
export interface Route {
  subject: string;
  /** Whoever answers there is in this tier, whatever it says. */
  tier: Tier | undefined;
  hostnames: Set<string>;
  /** Hosts that the client has never heard of may listen too. */
  shared: boolean;
  /** It is only tried, and nothing is wrong if nobody is there. */
  optional?: boolean;
}

export interface Routing {
  routes: Route[];
  /** Chosen hosts that no trusted subject reaches, each with the reason. */
  unreachable: Map<string, string>;
}

export interface RoutingFacts {
  /** Who has just answered discovery. */
  present: Map<string, HostFacts>;
  known: Map<string, HostFacts>;
  /** Hosts that have answered and are not believed, each with the reason. */
  refused: Map<string, { facts: HostFacts; reason: string }>;
  inventory: Inventory;
  templates: string[];
}

/** Decides where to publish. Every subject is the user's own or comes from the client's templates, never from a host. */
export function planRoutes(selection: Selection, routingFacts: RoutingFacts): Routing {
  if (selection.earlier) return routeAsBefore(selection.earlier, routingFacts);
  const { present, known, refused, templates } = routingFacts;
  // A known host that now claims another tier is still expected where it was known.
  const hosts = [
    ...present.values(),
    ...[...known.values()].filter((host) => present.get(host.hostname)?.tier !== host.tier),
    ...[...refused.values()].flatMap(({ facts }) => (known.has(facts.hostname) ? [] : facts)),
  ];
  const routes = new Map<string, Route>();
  const add = (subject: string, shared: boolean, hostname?: string): Route => {
    const route = routes.get(subject) ?? {
      subject,
      tier: tierOfSubject(subject, templates),
      hostnames: new Set(),
      shared,
    };
    if (hostname !== undefined) route.hostnames.add(hostname);
    routes.set(subject, route);
    return route;
  };

  for (const subject of selection.subjects) {
    checkSubject(subject, hosts, templates);
    add(subject, true);
    for (const host of hosts) if (host.subjects.includes(subject)) add(subject, true, host.hostname);
  }
  const covered = new Set([...routes.values()].flatMap((route) => [...route.hostnames]));
  const chosen = hosts.filter((host) => isChosen(selection, host));
  const reach: Reach = selection.role ? "role" : "tier";
  const { tier, role = null } = selection;

  const unreachable = new Map<string, string>();
  // A host that has drifted from the inventory must not drop out of a deploy unnoticed.
  for (const [hostname, { tier, role, labels = {} }] of Object.entries(routingFacts.inventory)) {
    const host = present.get(hostname);
    if (host?.tier !== tier || isChosen(selection, host) || !isChosen(selection, { ...host, role, labels })) continue;
    unreachable.set(hostname, "was not reached: the inventory gives it a role or labels that its listener lacks.");
  }
  const reachBy = (host: HostFacts, how: Reach): void => {
    const subject = subjectFor(host, how, templates);
    if (subject === undefined) unreachable.set(host.hostname, describeForeignSubjects(host));
    else add(subject, how !== "host", host.hostname);
  };

  if (tier && isBroadcast(selection)) {
    for (const host of chosen) reachBy(host, reach);
    const [usual] = candidates({ hostname: "", tier, role }, reach, templates);
    if (chosen.length === 0 && usual) add(usual, true);
  } else if (isBroadcast(selection)) {
    for (const host of chosen) reachBy(host, subjectFor(host, reach, templates) ? reach : "host");
    for (const subject of TIERS.flatMap((each) =>
      candidates({ hostname: "", tier: each, role }, reach, templates).slice(0, 1),
    )) {
      if (!routes.has(subject) && chosen.length > 0) add(subject, true).optional = true;
    }
  } else {
    if (!tier) checkTiers(selection.reading ? chosen.filter((host) => known.has(host.hostname)) : chosen, known);
    for (const host of chosen) if (!covered.has(host.hostname)) reachBy(host, "host");
    for (const pattern of selection.patterns) {
      if (chosen.some((host) => matches(pattern, host.hostname))) continue;
      add(subjectForUnknownHost(pattern, selection, hosts, templates), false, pattern);
    }
  }
  leaveOutExcluded(selection, routes, unreachable, hosts);
  keepTiersApart([...routes.values()], known);
  leaveOutRefused(routes, unreachable, refused);
  if (routes.size + unreachable.size === 0) {
    if (hosts.length === 0)
      throw new Problem("No host answers, and none is known.", "Check that the listeners run: hd-deploy doctor helps.");
    throw new Problem("No host matches the selection.", "hd-deploy hosts lists the hosts and their labels.");
  }
  return { routes: [...routes.values()], unreachable };
}

export function routesTo(subjects: ReadonlyMap<string, string>, templates: string[]): Route[] {
  return [...Map.groupBy(subjects, ([, subject]) => subject)].map(([subject, pairs]) => ({
    subject,
    tier: tierOfSubject(subject, templates),
    hostnames: new Set(pairs.map(([hostname]) => hostname)),
    shared: false,
  }));
}

function routeAsBefore(earlier: ReadonlyMap<string, string>, { known, refused, templates }: RoutingFacts): Routing {
  const routes = new Map(routesTo(earlier, templates).map((route) => [route.subject, route]));
  const unreachable = new Map<string, string>();
  keepTiersApart([...routes.values()], known);
  leaveOutRefused(routes, unreachable, refused);
  return { routes: [...routes.values()], unreachable };
}

/** A prod host is heard only on the subjects of prod, where no test host can answer for it. */
function keepTiersApart(routes: Route[], known: Map<string, HostFacts>): void {
  const inProd = new Set(routes.flatMap(({ tier, hostnames }) => (tier === "prod" ? [...hostnames] : [])));
  for (const { tier, hostnames } of routes.filter((route) => route.tier !== "prod")) {
    for (const hostname of hostnames) {
      const earlier = known.get(hostname);
      if (inProd.has(hostname)) hostnames.delete(hostname);
      else if (tier === "test" && earlier?.tier === "prod") throw tierChangeProblem(tier, earlier);
    }
  }
}

/** Nothing that such a host answered would count, so it is asked only where it shares a subject with others. */
function leaveOutRefused(
  routes: Map<string, Route>,
  unreachable: Map<string, string>,
  refused: RoutingFacts["refused"],
): void {
  for (const { subject, hostnames } of routes.values()) {
    const left = [...hostnames].flatMap((hostname) => refused.get(hostname) ?? []);
    for (const { facts, reason } of left) {
      unreachable.set(facts.hostname, reason);
      hostnames.delete(facts.hostname);
    }
    if (left.length > 0 && hostnames.size === 0) routes.delete(subject);
  }
}

function leaveOutExcluded(
  selection: Selection,
  routes: Map<string, Route>,
  unreachable: Map<string, string>,
  hosts: HostFacts[],
): void {
  // A misspelt name would deploy the very host that was to be spared.
  const stray = selection.exclude?.find((pattern) => !hosts.some((host) => matches(pattern, host.hostname)));
  if (stray !== undefined) {
    throw new UsageProblem(
      `--exclude ${quote(stray)} matches no host.${didYouMean(
        stray,
        hosts.map((host) => host.hostname),
      )}`,
    );
  }
  for (const hostname of unreachable.keys()) if (isExcluded(selection, hostname)) unreachable.delete(hostname);
  for (const { subject, hostnames } of selection.exclude?.length ? routes.values() : []) {
    for (const hostname of hostnames) if (isExcluded(selection, hostname)) hostnames.delete(hostname);
    if (hostnames.size === 0) routes.delete(subject);
  }
}

/** A name that matches no host can still be tried where its tier is named. */
function subjectForUnknownHost(
  pattern: string,
  { tier, role, labels }: Selection,
  hosts: HostFacts[],
  templates: string[],
): string {
  const namesake = hosts.find((host) => matches(pattern, host.hostname));
  if (namesake) {
    const facts = `${namesake.hostname} has tier ${namesake.tier} and ${namesake.role ? `role ${namesake.role}` : "no role"}`;
    throw new Problem(`No host ${quote(pattern)} has the tier, role and labels asked for: ${facts}.`);
  }
  const plain = tier && !role && !isGlob(pattern) && Object.keys(labels).length === 0;
  const [subject] = plain ? candidates({ hostname: pattern, tier, role: null }, "host", templates) : [];
  if (subject !== undefined) return subject;
  const guess = didYouMean(pattern, new Set(hosts.map((host) => host.hostname)));
  throw new Problem(`No host ${quote(pattern)} has answered or is known.${guess}`, "hd-deploy hosts lists the hosts.");
}
