import { Fleet, type Selection, type Target } from "@homelab-deploy/fleet";
import { type FleetSettings, Tier } from "@homelab-deploy/protocol";
import type { CallToolResult } from "@modelcontextprotocol/sdk/types.js";
import type * as v from "valibot";
import type { Settings } from "./settings.ts";
import { type Call, type Definition, defineTool, described, type Tool } from "./tool.ts";

/** A call that is limited to one tier, with the key for that tier. */
export interface TieredCall extends Call {
  tier: Tier;
  reach<T>(selection: Omit<Selection, "tier">, work: (target: Target) => Promise<T>, own?: Partial<Call>): Promise<T>;
}

export interface TieredDefinition<Entries extends v.ObjectEntries> extends Omit<Definition<Entries>, "run"> {
  run(input: v.InferOutput<v.ObjectSchema<Entries, undefined>>, call: TieredCall): Promise<CallToolResult>;
}

export const READS = { readOnlyHint: true, openWorldHint: false };
export const CHANGES = { readOnlyHint: false, destructiveHint: true, idempotentHint: false, openWorldHint: false };

/** A tool for the test tier and, where it is enabled, its `_admin` twin, which alone takes a tier and uses the admin's key. */
export function defineTieredTool<Entries extends v.ObjectEntries>(
  { fleet, admin }: Settings,
  definition: TieredDefinition<Entries>,
): Tool[] {
  const { name, title, description, parameters, run } = definition;
  const plain = defineTool({
    ...definition,
    title: `${title} (test tier)`,
    description: `${description} It reaches the test tier only, never prod.`,
    run: (input, call) => run(input, inTier(call, fleet, "test")),
  });
  if (!admin) return [plain];
  const twin = defineTool({
    ...definition,
    name: `${name}_admin`,
    title: `${title} (any tier, prod included)`,
    description: `${description} It uses the admin's key and can reach production: use it only when the user asks for that tier.`,
    parameters: { ...parameters, tier: described(Tier, "The tier") } as Entries,
    run: (input, call) => run(input, inTier(call, admin, (input as unknown as { tier: Tier }).tier)),
  });
  return [plain, twin];
}

function inTier(call: Call, settings: FleetSettings, tier: Tier): TieredCall {
  return {
    ...call,
    tier,
    reach: (selection, work, { observer = call.observer, signal = call.signal } = {}) =>
      Fleet.reach(settings, observer, signal)({ ...selection, tier }, work),
  };
}
