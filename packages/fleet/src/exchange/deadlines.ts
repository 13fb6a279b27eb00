import { type Announcement, formatDuration, OVERALL_DEADLINE_MS, supports } from "@homelab-deploy/protocol";
import type { TallyEntry } from "./tally.ts";

/** Caps the deadlines that hosts announce, so that a client always ends. */
const LONGEST_DEADLINE_MS = 24 * 3_600_000;

export interface Clock {
  now: number;
  sentAt: number;
  /** How long a host that missed discovery has to answer the request itself. */
  firstAnswerMs: number;
  silenceMs: number;
  /** Time that the request gives a host beyond its own deadlines. */
  extraMs?: number;
}

/** Why the client should stop waiting for a host, if it should. */
export function reasonToGiveUp(entry: TallyEntry, host: Announcement | undefined, clock: Clock): string | undefined {
  const { response, heardAt } = entry;
  const silence = clock.now - heardAt;
  if (!response && !host) return silence >= clock.firstAnswerMs ? "did not answer" : undefined;
  const allowedSilenceMs = clock.silenceMs + Math.min(LONGEST_DEADLINE_MS, response?.patience_ms ?? 0);
  if (sendsHeartbeats(entry, host) && silence >= allowedSilenceMs) {
    const during = response?.phase ? ` in its ${response.phase} phase` : "";
    return `went silent for ${formatDuration(allowedSilenceMs)}${during}; its result is unknown`;
  }
  const deadline = deadlineOf(host, allowedSilenceMs) + (clock.extraMs ?? 0);
  return clock.now - clock.sentAt >= deadline ? `gave no result within ${formatDuration(deadline)}` : undefined;
}

/** How long a client waits for a host's job in all. */
export function deadlineOf(host: Announcement | undefined, allowedSilenceMs: number): number {
  return Math.min(LONGEST_DEADLINE_MS, Math.max(OVERALL_DEADLINE_MS, (host?.deadline_ms ?? 0) + allowedSilenceMs));
}

export function sendsHeartbeats({ response }: TallyEntry, host: Announcement | undefined): boolean {
  return supports(host, "progress") || response?.status === "progress";
}
