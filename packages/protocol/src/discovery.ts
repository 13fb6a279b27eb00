import * as v from "valibot";
import { parseJson } from "./encoding.ts";
import { addition, Count, Word } from "./fields.ts";
import { Labels, Subject, Tier } from "./names.ts";

/** What our listener supports beyond the base protocol. */
export const FEATURES = [
  "progress",
  "logs",
  "skip_unchanged",
  "expect",
  "verify",
  "result",
  "check",
  "status",
  "history",
  "log",
  "generations",
  "resolve",
  "cancel",
  "plan",
  "rollback",
  "health",
  "lock",
  "rollout",
  "forward_only",
  "reboot",
  "revert",
  "force_cancel",
  "build_timeout",
  "units",
  "journal",
  "secrets",
] as const;
export type Feature = (typeof FEATURES)[number];

export const Announcement = v.object({
  hostname: Word,
  tier: Tier,
  role: v.fallback(v.nullish(Word, null), null),
  deploy_subjects: v.pipe(
    v.array(v.unknown()),
    v.transform((subjects) => subjects.filter((subject) => v.is(Subject, subject)).slice(0, 64)),
  ),
  labels: addition(Labels),
  version: addition(Word),
  features: addition(v.pipe(v.array(Word), v.maxLength(256))),
  /** The longest that one job can take on this host. */
  deadline_ms: addition(Count),
  /** The host's clock, in milliseconds since 1970. */
  time: addition(Count),
  busy: addition(v.boolean()),
});
export type Announcement = v.InferOutput<typeof Announcement>;

export function parseAnnouncement(bytes: Uint8Array): Announcement | undefined {
  const parsed = v.safeParse(Announcement, parseJson(bytes));
  return parsed.success ? parsed.output : undefined;
}

export function supports(host: Announcement | undefined, feature: Feature): boolean {
  return host?.features?.includes(feature) ?? false;
}
