import { asFault, cleanText, type ErrorCode, Fault, jobRules, type Reply } from "@homelab-deploy/protocol";
import type { Snapshot, System } from "@homelab-deploy/rebuild";
import type { JobEvent, JobRecord, Reboot } from "../state/formats.ts";

/** How a job ended. It has failed if there is an error. */
export type Outcome = Pick<
  Reply,
  "message" | "phase" | "rolled_back" | "plan" | "findings" | "reboot_required" | "changed"
> & {
  error?: ErrorCode;
};

export function failure(error: unknown): Outcome {
  const { code, message } = asFault(error);
  return { error: code, message };
}

export function rollbackFailure(problems: string[], cause: Outcome): Outcome {
  const lines = [
    "THE ROLLBACK FAILED, and the host needs you.",
    ...problems,
    `It was rolling back from ${cause.error}:`,
  ];
  return { error: "rollback_failed", message: [...lines, cause.message].join("\n") };
}

/** A failure of the switch that only the later checks have confirmed. */
export class ActivationFault extends Fault {}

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
  /** The reboot that is awaited or being judged. */
  reboot?: Reboot | undefined;
  /** Whether the host has come up from that reboot. */
  booted?: boolean;
  /** Whether it has come up from any. */
  rebooted?: boolean;
  resumptions: number;
  warnings: string[];
}

export const NO_PROGRESS: Progress = {
  phase: "resolve",
  started: false,
  commit: null,
  before: undefined,
  latestLine: "",
  resumptions: 0,
  warnings: [],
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
      return {
        ...progress,
        reboot: event.reboot,
        booted: false,
        patienceMs: Math.max(0, event.reboot.deadline - Date.now()),
      };
    case "rebooted":
      return { ...progress, booted: true, rebooted: true };
    case "reboot_judged":
      return { ...progress, reboot: undefined };
    case "resumed":
      return { ...progress, resumptions: progress.resumptions + 1 };
    case "warning":
      return { ...progress, warnings: [...progress.warnings, event.message] };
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
  const moved = before !== undefined && (before.running !== now.running || before.profile !== now.profile);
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
    changed: outcome.changed ?? (moved || mayHavePushed(record, progress)),
    phase: outcome.error ? (outcome.phase ?? progress.phase) : null,
    rolled_back: outcome.rolled_back ?? false,
    rebooted: progress.rebooted,
    reboot_required: outcome.reboot_required || system.rebootRequired(),
    duration_ms: Math.max(0, Date.now() - record.created),
  };
}

/** Whether a push of secrets has started. From then on it cannot be undone. */
export function mayHavePushed({ request }: JobRecord, { started }: Progress): boolean {
  return started && jobRules(request).job === "secrets";
}

export function noReboot({ cause }: Reboot): Fault {
  const what = "The host was told to reboot, and has not within the --reboot-timeout.";
  return new Fault("reboot_failed", cause ? `${cause.message}\n${what}` : what, `${inPlace(cause)} Look at the host.`);
}

/** What a host whose reboot has not happened would boot. */
export function inPlace(cause: Reboot["cause"]): string {
  return cause ? "The earlier system is the boot default again." : "The new system is in place.";
}

/** Why a job did not run to its end. */
export function interruption(phase: string, forced: boolean, remedy?: string): Fault {
  return forced
    ? new Fault("cancelled", `The job was ended by cancel --force in its ${phase} phase.`, remedy)
    : new Fault("interrupted", `The job died in its ${phase} phase: it was killed, or the host went down.`, remedy);
}

/** Such as "generation 42". */
export function describeSystems({ running, profile, generation }: Snapshot, system: System): string {
  const specialisation = system.specialisation();
  if (running === profile) return `generation ${generation}`;
  if (specialisation?.parent === profile) return `generation ${generation} (${specialisation.name})`;
  const own = system.generationOf(running);
  return `${own ? `generation ${own.number}` : running}, with generation ${generation} as the boot default`;
}
