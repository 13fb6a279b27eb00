// What hosts report about themselves, inside responses.
import * as v from "valibot";
import { SafeLine, SafeText, Word } from "./fields.ts";

export const Requester = v.object({
  signature: v.picklist(["valid", "invalid", "none"]),
  key: v.nullable(Word),
  /** What the host's --trusted-key calls that key. */
  name: v.nullable(Word),
});
export type Requester = v.InferOutput<typeof Requester>;

export function describeRequester({ signature, key, name }: Requester): string {
  return name ?? key ?? (signature === "none" ? "unsigned" : "unverified");
}

/** One thing that was checked. The message of a bad one ends with its remedy. */
export const Finding = v.object({ topic: SafeLine, level: v.picklist(["ok", "warning", "error"]), message: SafeText });
export type Finding = v.InferOutput<typeof Finding>;
