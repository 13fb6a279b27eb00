import { asFault, cleanText, type ErrorCode, Fault, type Reply } from "@homelab-deploy/protocol";
import type { Snapshot, System } from "@homelab-deploy/rebuild";
import type { JobEvent, JobRecord, Reboot } from "../state/formats.ts";

/** How a job ended. It has failed if there is an error. */
export type Outcome = Pick<Reply, "message" | "phase" | "rolled_back" | "plan" | "findings"> & { error?: ErrorCode };

export function failure(error: unknown): Outcome {
  const { code, message } = asFault(error);
  return { error: code, message };
}

/** What a job's events add up to. */
export interface Progress {
  phase: string;
  started: boolean;
  commit: string | null;
  before: Snapshot | undefined;
  latestLine: string;
  patienceMs?: number;
  /** The session of the command that activates. */
  leader?: number;
  reboot?: Reboot;
  rebooted?: boolean;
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
      return { ...progress, before: event.before, patienceMs: event.patienceMs };
    case "rebooting":
      return { ...progress, reboot: event.reboot, patienceMs: Math.max(0, event.reboot.deadline - Date.now()) };
    case "rebooted":
      return { ...progress, rebooted: true };
    case "session":
      return { ...progress, leader: event.leader };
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
  const unsuccessful = started ? "failed" : "rejected";
  return {
    ...outcome,
    status: outcome.error ? unsuccessful : "completed",
    error: outcome.error ?? null,
    message: cleanText(outcome.message),
    id: record.id,
    requester: record.requester,
    commit: progress.commit,
    generation: now.generation,
    system: now.running,
    changed: before !== undefined && (before.running !== now.running || before.profile !== now.profile),
    phase: outcome.error ? (outcome.phase ?? progress.phase) : null,
    rolled_back: outcome.rolled_back ?? false,
    rebooted: progress.rebooted,
    reboot_required: system.rebootRequired(),
    duration_ms: Math.max(0, Date.now() - record.created),
  };
}

export function noReboot(): Fault {
  return new Fault(
    "reboot_failed",
    "The host was told to reboot, and has not within the --reboot-timeout.",
    "The new system is in place. Look at the host.",
  );
}
