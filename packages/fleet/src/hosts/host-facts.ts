import type { Address, Announcement, Labels } from "@homelab-deploy/protocol";

/** A host as one source describes it. */
export interface HostFacts extends Address {
  labels: Labels;
  subjects: string[];
  source: "inventory" | "sighting" | "discovery";
}

export function factsOf({ hostname, tier, role, labels = {}, deploy_subjects }: Announcement): HostFacts {
  return { hostname, tier, role, labels, subjects: deploy_subjects, source: "discovery" };
}
