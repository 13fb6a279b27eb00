// A host can claim any tier, so its claim is compared with the inventory or an earlier sighting.
import { Problem, type Tier, UsageProblem } from "@homelab-deploy/protocol";
import type { HostFacts } from "../hosts/host-facts.ts";

/** With no tier named, each host must be known in the one that it claims. */
export function checkTiers(chosen: HostFacts[], known: Map<string, HostFacts>): void {
  for (const { hostname, tier } of chosen) {
    const earlier = known.get(hostname);
    if (!earlier) {
      throw new UsageProblem(
        `${hostname} says that it is in tier ${tier}, but it is not in the inventory and has not been seen before.`,
        `Pass --tier ${tier}, or run hd-deploy hosts once to review and remember the fleet.`,
      );
    }
    if (earlier.tier !== tier) throw tierChangeProblem(tier, earlier);
  }
}

export function tierChangeProblem(tier: Tier, earlier: HostFacts): Problem {
  const { hostname } = earlier;
  const listed = earlier.source === "inventory";
  return new Problem(
    `${hostname} says that it is in tier ${tier}, but ${listed ? "the inventory has it" : "it was seen before"} in ${earlier.tier}.`,
    `Another host may be using its name. If it has moved, ${listed ? "correct the inventory, or if that is right already, switch the host by hand" : `run hd-deploy forget ${hostname}`}.`,
  );
}
