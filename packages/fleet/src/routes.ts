import {
  type Address,
  didYouMean,
  Name,
  Problem,
  quote,
  type Reach,
  reachOf,
  subjectsOf,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import * as v from "valibot";
import type { HostFacts } from "./known-hosts.ts";
import { isBroadcast, isChosen, isGlob, matches, type Selection } from "./selection.ts";

/** One subject to publish on, and who should answer there. */
export interface Route {
  subject: string;
  hostnames: Set<string>;
  /** Hosts that the client has never heard of may listen too. */
  shared: boolean;
}

export interface Knowledge {
  /** Who has just answered discovery. */
  present: Map<string, HostFacts>;
  known: Map<string, HostFacts>;
  templates: string[];
}

/** Decides where to publish. Every subject is the user's own or comes from the client's templates, never from a host. */
export function planRoutes(selection: Selection, knowledge: Knowledge): Route[] {
  const { present, known, templates } = knowledge;
  // A known host that now claims another tier is still expected where it was known.
  const hosts = [
    ...present.values(),
    ...[...known.values()].filter((host) => present.get(host.hostname)?.tier !== host.tier),
  ];
  const routes = new Map<string, Route>();
  const add = (subject: string, shared: boolean, hostname?: string): void => {
    const route = routes.get(subject) ?? { subject, hostnames: new Set(), shared };
    if (hostname !== undefined) route.hostnames.add(hostname);
    routes.set(subject, route);
  };

  for (const subject of selection.subjects) {
    add(subject, true);
    for (const host of hosts) if (host.subjects.includes(subject)) add(subject, true, host.hostname);
  }
  const covered = new Set([...routes.values()].flatMap((route) => [...route.hostnames]));
  const chosen = hosts.filter((host) => isChosen(selection, host));
  const reach: Reach = selection.role ? "role" : "tier";
  const { tier, role = null } = selection;

  if (tier && isBroadcast(selection)) {
    for (const host of chosen) {
      const subject = subjectFor(host, reach, templates);
      add(subject ?? ownSubject(host, templates), subject !== undefined, host.hostname);
    }
    const [usual] = candidates({ hostname: "", tier, role }, reach, templates);
    if (routes.size === 0 && usual) add(usual, true);
  } else {
    if (!tier) checkTiers(chosen, known);
    for (const host of chosen) if (!covered.has(host.hostname)) add(ownSubject(host, templates), false, host.hostname);
    for (const pattern of selection.patterns) {
      if (chosen.some((host) => matches(pattern, host.hostname))) continue;
      const subject = subjectForStranger(pattern, selection, hosts, templates);
      add(subject, false, pattern);
    }
  }
  if (routes.size === 0)
    throw new Problem("No host matches the selection.", "hd-deploy hosts lists the hosts and their labels.");
  return [...routes.values()];
}

/** The subject that reaches this host alone. */
export function ownSubject(host: HostFacts, templates: string[]): string {
  const subject = subjectFor(host, "host", templates);
  if (subject !== undefined) return subject;
  throw new Problem(
    `${host.hostname} listens on ${host.subjects.slice(0, 3).map(quote).join(", ") || "nothing"}, and none of that is its subject in tier ${host.tier} by this client's templates.`,
    "If those subjects are right, pass the listener's --deploy-subject templates to this client too.",
  );
}

function subjectFor(host: HostFacts, reach: Reach, templates: string[]): string | undefined {
  if (!v.is(Name, host.hostname)) return undefined;
  const address = { ...host, role: v.is(Name, host.role) ? host.role : null };
  return candidates(address, reach, templates).find((subject) => host.subjects.includes(subject));
}

function candidates(address: Address, reach: Reach, templates: string[]): string[] {
  // A template that fixes another tier, or names none, could reach past the tier that was meant.
  const inTier = (template: string): boolean =>
    template.includes("<tier>") || template.split(".").includes(address.tier);
  return subjectsOf(
    templates.filter((template) => reachOf(template) === reach && inTier(template)),
    address,
  );
}

/** With no tier named, a host's word for its own tier is not enough. */
function checkTiers(chosen: HostFacts[], known: Map<string, HostFacts>): void {
  for (const { hostname, tier } of chosen) {
    const earlier = known.get(hostname);
    if (!earlier) {
      throw new UsageProblem(
        `${hostname} says that it is in tier ${tier}, but it is not in the inventory and has not been seen before.`,
        `Pass --tier ${tier}, or run hd-deploy hosts once to review and remember the fleet.`,
      );
    }
    if (earlier.tier !== tier) throw new Problem(...describeTierChange(hostname, tier, earlier));
  }
}

export function describeTierChange(hostname: string, tier: Tier, earlier: HostFacts): [string, string] {
  const listed = earlier.source === "inventory";
  return [
    `${hostname} says that it is in tier ${tier}, but ${listed ? "the inventory has it" : "it was seen before"} in ${earlier.tier}.`,
    `Another host may be using its name. If it has moved, ${listed ? "correct the inventory" : `run hd-deploy forget ${hostname}`}.`,
  ];
}

/** A name that matches no host can still be tried where its tier is named. */
function subjectForStranger(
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
