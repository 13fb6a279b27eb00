import * as v from "valibot";
import { parseJson } from "./encoding.ts";
import { addition, Count, SafeLine, SafeText, StorePath, Word } from "./fields.ts";
import { Commit, JobId } from "./names.ts";
import { ChangePlan, Finding, Generation, HostState, JobSummary, Requester, Resolution, UnitState } from "./reports.ts";
import { CurveKey, SecretState } from "./secrets.ts";

export const PHASES = [
  "resolve",
  "build",
  "download",
  "plan",
  "prepare",
  "activate",
  "verify",
  "commit",
  "rollback",
  "reboot",
  "finish",
] as const;
export type Phase = (typeof PHASES)[number];

/** In these a job only gets its system, and has changed nothing yet. */
export const GETTING_PHASES: readonly string[] = ["resolve", "build", "download"];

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
  /** How much longer than usual the host may now be silent, because it may be rolling back. */
  patience_ms: addition(Count),
  rebooted: addition(v.boolean()),
  /** The name that the commit has given the host. `hostname` stays the one that it was asked by. */
  renamed_to: addition(Word),
  /** For a canary's activation: whether its second check is `due`, has `passed` or has `failed`. */
  soak: addition(Word),
  warnings: addition(v.array(SafeLine)),
  state: addition(HostState),
  jobs: addition(v.array(JobSummary)),
  generations: addition(v.array(Generation)),
  resolutions: addition(v.array(Resolution)),
  units: addition(v.array(UnitState)),
  secrets: addition(v.array(SecretState)),
  /** What one push of secrets is to be sealed to. */
  curve_key: addition(CurveKey),
  plan: addition(ChangePlan),
  /** Where the next page of a log starts, and whether there is one already. A list of secrets has `more` if it is cut. */
  offset: addition(Count),
  more: addition(v.boolean()),
  findings: addition(v.array(Finding)),
  lines: addition(v.array(SafeLine)),
});
/** A client adds `proven` to a final response: the host has signed it with its key from the inventory. */
export type Response = v.InferOutput<typeof Response> & { proven?: boolean };

/** A response before the listener adds its hostname. */
export type Reply = Omit<Response, "hostname" | "proven">;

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
