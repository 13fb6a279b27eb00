import { cleanText, Fault, type Reply } from "@homelab-deploy/protocol";
import type { Snapshot, System } from "@homelab-deploy/rebuild";
import type { JobEvent, JobRecord } from "../state/formats.ts";

/** How a job ended: with a message, or a fault. */
export type Outcome = { message: string } | Fault;

/** What a job's events add up to. */
export interface Progress {
  phase: string;
  started: boolean;
  commit: string | null;
  before: Snapshot | undefined;
  latestLine: string;
}

export const NO_PROGRESS: Progress = {
  phase: "resolve",
  started: false,
  commit: null,
  before: undefined,
  latestLine: "",
};

export function advance(progress: Progress, event: JobEvent): Progress {
  switch (event.type) {
    case "phase":
      return { ...progress, phase: event.phase, latestLine: "" };
    case "started":
      return { ...progress, started: true, commit: event.commit };
    case "recorded":
      return { ...progress, before: event.before };
    case "output":
      return { ...progress, latestLine: event.lines.at(-1) ?? "" };
    default:
      return progress;
  }
}

/** The final response. Whatever it says of the host is read from the host now. */
export function finalReply(record: JobRecord, progress: Progress, outcome: Outcome, system: System): Reply {
  const now = system.snapshot();
  const { before, started } = progress;
  const fault = outcome instanceof Fault ? outcome : undefined;
  const unsuccessful = started ? "failed" : "rejected";
  return {
    status: fault ? unsuccessful : "completed",
    error: fault?.code ?? null,
    message: cleanText(outcome.message),
    id: record.id,
    requester: record.requester,
    commit: progress.commit,
    generation: now.generation,
    system: now.running,
    changed: before !== undefined && (before.running !== now.running || before.profile !== now.profile),
    phase: fault ? progress.phase : null,
    rolled_back: false,
    reboot_required: system.rebootRequired(),
    duration_ms: Math.max(0, Date.now() - record.created),
  };
}
