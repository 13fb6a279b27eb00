import { NO_SELECTION, type Selection } from "@homelab-deploy/fleet";
import { Name, type Tier, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { described } from "./tool.ts";

export const targetParameters = {
  hostname: v.optional(described(Name, "One host, by its name")),
  role: v.optional(described(Name, "Every host of the tier with this role")),
  all: v.optional(described(v.boolean("must be true or false."), "true for every host of the tier")),
};

interface Target {
  hostname?: string | undefined;
  role?: string | undefined;
  all?: boolean | undefined;
}

/** No target never means all. */
export function selectionOf({ hostname, role, all = false }: Target, tier: Tier): Selection {
  const given = [hostname !== undefined, role !== undefined, all].filter(Boolean).length;
  if (given !== 1) {
    throw new UsageProblem(
      `${given === 0 ? "No target is" : "Several targets are"} given.`,
      "Give exactly one of hostname, role and all: true.",
    );
  }
  return { ...NO_SELECTION, tier, role, all, patterns: hostname === undefined ? [] : [hostname] };
}
