import { type Inventory, subjectsOf } from "@homelab-deploy/protocol";
import { tierOfSubject } from "../routing/subjects.ts";
import type { HostFacts } from "./host-facts.ts";
import type { Sighting } from "./sightings.ts";

/** What the client knew before it asked. The inventory outranks what hosts once said. */
export function knownHosts(inventory: Inventory, sightings: Sighting[], templates: string[]): Map<string, HostFacts> {
  const known = new Map<string, HostFacts>();
  for (const seen of sightings) {
    // A test host may have lied about listening on a subject of prod, so such subjects are dropped.
    const subjects = seen.subjects.filter(
      (each) => seen.tier === "prod" || !each.includes("prod") || tierOfSubject(each, templates) !== "prod",
    );
    known.set(seen.hostname, { ...seen, subjects, source: "sighting" });
  }
  for (const [hostname, { tier, role, labels }] of Object.entries(inventory)) {
    const sighting = known.get(hostname);
    const seen = sighting?.tier === tier ? sighting : undefined;
    const address = { hostname, tier, role: role ?? seen?.role ?? null };
    const subjects = seen?.role === address.role ? seen.subjects : subjectsOf(templates, address);
    known.set(hostname, { ...address, labels: { ...seen?.labels, ...labels }, subjects, source: "inventory" });
  }
  return known;
}
