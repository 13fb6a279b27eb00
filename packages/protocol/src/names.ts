import * as v from "valibot";
import { MAX_NAME_LENGTH, MAX_REVISION_LENGTH, MAX_SUBJECT_LENGTH } from "./limits.ts";
import { didYouMean } from "./text.ts";

/** One of a few words. The error suggests the nearest. */
export function choice<const T extends readonly string[]>(
  words: T,
): v.PicklistSchema<T, v.ErrorMessage<v.PicklistIssue>> {
  return v.picklist(
    words,
    (issue) =>
      `must be one of ${words.join(", ")}.${typeof issue.input === "string" ? didYouMean(issue.input, words) : ""}`,
  );
}

const Text = v.string("must be a string.");

export const TIERS = ["test", "prod"] as const;
export const Tier = choice(TIERS);
export type Tier = v.InferOutput<typeof Tier>;

/** A hostname or a role: one token of a subject. */
export const Name = v.pipe(
  Text,
  v.regex(
    /^[A-Za-z0-9_][A-Za-z0-9_-]*$/,
    "must be letters, digits, - and _, with no dot or wildcard, and not start with -.",
  ),
  v.maxLength(MAX_NAME_LENGTH, `must be at most ${MAX_NAME_LENGTH} characters long.`),
  v.check((name) => name !== "all" && name !== "role", 'must not be "all" or "role", which subjects reserve.'),
);

/** A name in a flake's nixosConfigurations, or of a specialisation. */
export const AttributeName = v.pipe(
  Text,
  v.regex(/^\w[\w.+-]{0,254}$/, "must be letters, digits and - _ . +, such as web1.example.com."),
);

export const Revision = v.pipe(
  Text,
  v.maxLength(MAX_REVISION_LENGTH, `must be at most ${MAX_REVISION_LENGTH} characters long.`),
  v.regex(
    /^[A-Za-z0-9_][A-Za-z0-9_./-]*$/,
    "must be a branch, tag or commit hash: letters, digits and - _ . /, starting with none of - . /. " +
      "If a branch has such a name, deploy it by its hash.",
  ),
  v.check(
    (name) => !/\.\.|\/[/.]|[/.]$|\.lock(\/|$)/.test(name),
    "must be a name that git allows for a branch or tag.",
  ),
);

export const Commit = v.pipe(Text, v.regex(/^[0-9a-f]{40}$/));

/** Also names a directory and a systemd unit. */
export const JobId = v.pipe(
  Text,
  v.regex(/^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$/, "must be 1 to 64 letters, digits, - and _."),
);

/** Tables show the first eight characters of a job's id. */
export function isShortFor(typed: string, id: string): boolean {
  return typed === id || (typed.length >= 8 && id.startsWith(typed));
}

/** A subject that names one thing: it has no wildcard. */
export const Subject = v.pipe(
  Text,
  v.maxLength(MAX_SUBJECT_LENGTH, `must be at most ${MAX_SUBJECT_LENGTH} characters long.`),
  v.check(
    (subject) => /^[!-~]+$/.test(subject) && !/[*>]|^\.|\.\.|\.$/.test(subject),
    "must be a NATS subject such as deploy.test.all, with no space, wildcard or empty part.",
  ),
);

export const LabelKey = v.pipe(
  Text,
  v.regex(/^[A-Za-z0-9][\w./-]{0,62}$/, "must have a key of letters, digits and - _ . /."),
  v.check((key) => key !== "constructor" && key !== "prototype", "must not have that key."),
);
export const LabelValue = v.pipe(
  Text,
  v.regex(/^[^\p{C}\p{Zl}\p{Zp}]{0,128}$/u, "must have a value of at most 128 visible characters."),
);
export const Labels = v.pipe(v.record(LabelKey, LabelValue), v.maxEntries(64, "must be at most 64 labels."));
export type Labels = Record<string, string>;

export function hasLabels(labels: Labels, wanted: Labels): boolean {
  return Object.entries(wanted).every(([key, value]) => labels[key] === value);
}

/** The first thing wrong with a value, as "field must …". */
export function describeIssue([issue]: readonly [v.BaseIssue<unknown>, ...v.BaseIssue<unknown>[]]): string {
  const field = v.getDotPath(issue);
  if (field === null) return issue.message;
  if (issue.expected === "never") return `${field} is not known here.`;
  return issue.input === undefined ? `${field} is missing.` : `${field} ${issue.message}`;
}

/** One unit of systemd, with no pattern. Without a type it is a service. */
export const UnitName = v.pipe(
  Text,
  v.regex(/^[A-Za-z0-9:_.@\\-]{1,247}$/, "must be one unit's name, such as nginx or backup.timer, with no wildcard."),
);
