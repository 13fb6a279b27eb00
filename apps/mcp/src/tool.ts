import type { Observer } from "@homelab-deploy/fleet";
import { describeIssue, didYouMean, quote, UsageProblem } from "@homelab-deploy/protocol";
import type { CallToolResult, Tool as Listing } from "@modelcontextprotocol/sdk/types.js";
import { toJsonSchema } from "@valibot/to-json-schema";
import * as v from "valibot";

export interface Call {
  observer: Observer;
  /** Aborts when the assistant cancels the call. */
  signal: AbortSignal;
}

export interface Tool {
  listing: Listing;
  call(input: Record<string, unknown>, call: Call): Promise<CallToolResult>;
}

export interface Definition<Entries extends v.ObjectEntries>
  extends Pick<Listing, "name" | "title" | "description" | "annotations"> {
  parameters: Entries;
  run(input: v.InferOutput<v.ObjectSchema<Entries, undefined>>, call: Call): Promise<CallToolResult>;
}

export function described<T extends v.GenericSchema>(
  schema: T,
  text: string,
): v.GenericSchema<v.InferInput<T>, v.InferOutput<T>> {
  return v.pipe(schema, v.description(text));
}

export function defineTool<Entries extends v.ObjectEntries>({
  parameters,
  run,
  ...listing
}: Definition<Entries>): Tool {
  const schema = v.strictObject(parameters);
  // Checks that JSON Schema cannot express are still made here, on each call.
  const { $schema: _, ...inputSchema } = toJsonSchema(schema, { errorMode: "ignore" });
  return {
    listing: { ...listing, inputSchema: inputSchema as Listing["inputSchema"] },
    async call(input, call) {
      // A dropped `tier` or a misspelt `branch` would deploy something else than was meant.
      const unknown = Object.keys(input).find((key) => !Object.hasOwn(parameters, key));
      if (unknown !== undefined) {
        const names = Object.keys(parameters);
        throw new UsageProblem(
          `${listing.name} has no parameter ${quote(unknown)}.${didYouMean(unknown, names)}`,
          `It takes ${names.join(", ")}.`,
        );
      }
      // Models often send null for a parameter that they mean to leave out.
      const given = Object.fromEntries(Object.entries(input).filter(([, value]) => value !== null));
      const parsed = v.safeParse(schema, given, { abortEarly: true });
      if (!parsed.success) throw new UsageProblem(`The parameter ${describeIssue(parsed.issues)}`);
      return run(parsed.output, call);
    },
  };
}
