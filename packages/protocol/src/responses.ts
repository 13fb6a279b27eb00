import * as v from "valibot";
import { parseJson } from "./encoding.ts";
import { addition, Count, SafeLine, SafeText, StorePath, Word } from "./fields.ts";
import { Commit, JobId } from "./names.ts";
import { Finding, Requester } from "./reports.ts";

export const PHASES = ["resolve", "build", "activate"] as const;
export type Phase = (typeof PHASES)[number];

export const Response = v.object({
  hostname: Word,
  /** `progress` goes only to a request that asks for it. */
  status: v.picklist(["accepted", "rejected", "started", "completed", "failed", "progress"]),
  error: v.fallback(
    v.nullish(
      v.union([
        Word,
        v.pipe(
          v.literal(""),
          v.transform(() => null),
        ),
      ]),
      null,
    ),
    "unknown",
  ),
  message: v.fallback(v.nullish(SafeText, ""), ""),
  id: addition(JobId),
  commit: addition(v.nullable(Commit)),
  generation: addition(v.nullable(Count)),
  system: addition(v.nullable(StorePath)),
  changed: addition(v.boolean()),
  phase: addition(v.nullable(Word)),
  rolled_back: addition(v.boolean()),
  reboot_required: addition(v.boolean()),
  duration_ms: addition(Count),
  requester: addition(Requester),
  retry_after_ms: addition(Count),
  findings: addition(v.array(Finding)),
  lines: addition(v.array(SafeLine)),
});
export type Response = v.InferOutput<typeof Response>;

/** A response before the listener adds its hostname. */
export type Reply = Omit<Response, "hostname">;

export function parseResponse(bytes: Uint8Array): Response | undefined {
  const parsed = v.safeParse(Response, parseJson(bytes));
  return parsed.success ? parsed.output : undefined;
}

export function isFinal({ status }: Reply): boolean {
  return status === "completed" || status === "failed" || status === "rejected";
}

export function succeeded({ status, error }: Reply): boolean {
  return status === "completed" && error === null;
}
