import { NO_SELECTION, type Selection } from "@homelab-deploy/fleet";
import { DEFAULT_REVISION, JobId, Name, Revision, UsageProblem } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { described } from "./tool.ts";

export const hostname = described(Name, "One host, by its name");

export const targetParameters = {
  hostname: v.optional(hostname),
  role: v.optional(described(Name, "Every host of the tier with this role")),
  all: v.optional(described(v.boolean("must be true or false."), "true for every host of the tier")),
};

export const hostOrAll = { hostname: v.optional(described(Name, "One host; all unless given")) };

export function readingSelection({ hostname }: { hostname?: string | undefined }): Selection {
  return { ...NO_SELECTION, patterns: hostname === undefined ? [] : [hostname], reading: true };
}

export const jobId = v.optional(described(JobId, "A job's id, from an earlier result"));

export function wholeNumber(
  least: number,
  most: number,
  text: string,
): v.OptionalSchema<v.GenericSchema<number, number>, undefined> {
  const message = `must be a whole number from ${least} to ${most}.`;
  return v.optional(
    described(
      v.pipe(v.number(message), v.integer(message), v.minValue(least, message), v.maxValue(most, message)),
      text,
    ),
  );
}

export const waitSeconds = wholeNumber(
  0,
  3600,
  "After this long, return the job's id instead of waiting on. The job carries on",
);

export function branch(
  fallback: string | undefined,
): v.OptionalSchema<v.GenericSchema<string, string>, string | undefined> {
  // Only listed, and not filled in: a `master` that was asked for is never replaced by the default branch.
  const listed = v.pipe(Revision, v.metadata({ default: fallback ?? DEFAULT_REVISION }));
  return v.optional(described(listed, "A pushed branch, tag or commit hash"), fallback);
}

interface Named {
  hostname?: string | undefined;
  role?: string | undefined;
  all?: boolean | undefined;
}

export function hasTarget({ hostname, role, all }: Named): boolean {
  return hostname !== undefined || role !== undefined || all === true;
}

/** A call without a target is an error, and never means all hosts. */
export function selectionOf({ hostname, role, all = false }: Named): Selection {
  const given = [hostname !== undefined, role !== undefined, all].filter(Boolean).length;
  if (given !== 1) {
    throw new UsageProblem(
      `${given === 0 ? "No target is" : "Several targets are"} given.`,
      "Give exactly one of hostname, role and all: true.",
    );
  }
  return { ...NO_SELECTION, role, all, patterns: hostname === undefined ? [] : [hostname] };
}
