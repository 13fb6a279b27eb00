import * as v from "valibot";
import { PublicKey } from "./keys.ts";
import { Labels, Name, Tier } from "./names.ts";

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
    },
    "must be a table with a tier.",
  ),
  "must be a table of hosts by name.",
);
export type Inventory = v.InferOutput<typeof Inventory>;
