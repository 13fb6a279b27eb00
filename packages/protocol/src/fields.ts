// What a host says is data: these schemas make it harmless where it enters a client.
import * as v from "valibot";
import { cleanLine, cleanText } from "./text.ts";

export const SafeText = v.pipe(
  v.string(),
  v.transform((text) => cleanText(text)),
);
export const SafeLine = v.pipe(
  v.string(),
  v.transform((text) => cleanLine(text)),
);

/**
 * One word, so that a host cannot put a message in it. Wider than our own names, because other listeners have their own
 * rules.
 */
export const Word = v.pipe(v.string(), v.regex(/^[\w.+-]{1,128}$/));
export const StorePath = v.pipe(v.string(), v.regex(/^\/[!-~]{1,512}$/));
export const Count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));

/** A field beyond the base protocol. Another listener may leave it out, or use the name for something else. */
export function addition<T extends v.GenericSchema>(
  schema: T,
): v.OptionalSchema<v.SchemaWithFallback<v.OptionalSchema<T, undefined>, undefined>, undefined> {
  return v.optional(v.fallback(v.optional(schema), undefined));
}
