import { rolloutFlags } from "@homelab-deploy/command-line";
import * as v from "valibot";
import { described } from "./tool.ts";

/** The rollout flags of hd-deploy, as parameters. The flags' own parsers check the values. */
export const rolloutParameters = Object.fromEntries(
  Object.entries(rolloutFlags)
    .filter(([name]) => name !== "lease-time")
    .map(([name, { kind, about, hint }]) => {
      const schema: v.GenericSchema =
        kind === "toggle"
          ? v.boolean("must be true or false.")
          : v.union([v.string(), v.number()], "must be a string or a number.");
      return [
        name.replaceAll("-", "_"),
        v.optional(described(schema, `Rollout: ${about.replace(/; alone.*/, "")}${hint && ` (${hint})`}`)),
      ];
    }),
) as Record<never, never>;

export function asFlags(input: object): Map<string, string[]> {
  const given = Object.entries(input).filter(([name, value]) => name in rolloutParameters && value !== undefined);
  return new Map(given.map(([name, value]) => [name.replaceAll("_", "-"), [String(value)]]));
}
