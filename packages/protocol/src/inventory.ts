import * as v from "valibot";
import { isRecord } from "./encoding.ts";
import { PublicKey } from "./keys.ts";
import { Labels, Name, Tier } from "./names.ts";
import { SecretName } from "./secrets.ts";

const RESERVED = ["__proto__", "constructor", "prototype"];
const Command = v.pipe(v.string("must be a shell command."), v.regex(/^\s*[^\s\0][^\0]*$/, "must be a shell command."));

/** The hosts that an admin vouches for, by name. */
export const Inventory = v.record(
  Name,
  v.strictObject(
    {
      tier: Tier,
      role: v.nullish(Name, null),
      labels: v.optional(Labels),
      /** It is often away, as a laptop is. */
      optional: v.optional(v.boolean("must be true or false.")),
      key: v.optional(
        v.pipe(
          v.nullable(PublicKey),
          v.transform((key) => key ?? undefined),
        ),
      ),
      /** The command that prints each secret, on the admin's machine. */
      secrets: v.optional(
        v.pipe(
          v.custom<Record<string, string>>(isRecord, "must be a table of commands by name."),
          // The record would drop these without a word.
          v.check((all) => !Object.keys(all).some((name) => RESERVED.includes(name)), "has a name that is reserved."),
          v.record(SecretName, Command),
        ),
      ),
    },
    "must be a table with a tier.",
  ),
  "must be a table of hosts by name.",
);
export type Inventory = v.InferOutput<typeof Inventory>;
