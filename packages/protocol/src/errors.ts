/** The codes that our listener sends. Readers also accept codes that they do not know. */
export const ERROR_CODES = [
  "invalid_revision",
  "invalid_action",
  "already_running",
  "build_failed",
  "timeout",
  "invalid_request",
  "repository_unreachable",
  "missing_tool",
  "not_activated",
  "interrupted",
  "unknown_job",
  "unknown_unit",
  "unauthorized",
  "rate_limited",
  "not_selected",
  "ref_not_allowed",
  "unsigned_commit",
  "health_check_failed",
  "connection_lost",
  "locked_out",
  "rollback_failed",
  "no_such_generation",
  "hook_failed",
  "cancelled",
  "too_late",
  "locked",
  "reserved",
  "reboot_failed",
  "superseded",
  "already_failed",
  "rollout_stopped",
  "builder_unreachable",
  "invalid_receipt",
  "download_failed",
  "expired",
  "missing_secret",
  "secret_failed",
  "internal_error",
] as const;
export type ErrorCode = (typeof ERROR_CODES)[number];

/** An expected failure, worded for people: what happened, then what to do. */
export class Problem extends Error {
  constructor(what: string, remedy?: string, options?: ErrorOptions) {
    super(remedy ? `${what}\n${remedy}` : what, options);
  }
}

/** Wrong usage or configuration. */
export class UsageProblem extends Problem {}

/** NATS is unreachable or denies the key. */
export class BusProblem extends Problem {}

/** NATS is there, and says no. */
export class DeniedProblem extends BusProblem {}

/** A host's reason to refuse or fail a request. */
export class Fault extends Problem {
  constructor(
    readonly code: ErrorCode,
    what: string,
    remedy?: string,
  ) {
    super(what, remedy);
  }
}

export class RateFault extends Fault {
  constructor(
    what: string,
    readonly retryAfterMs: number,
  ) {
    super("rate_limited", what, `Try again in ${Math.ceil(retryAfterMs / 1000)}s.`);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `ENOENT`-style code of a system error. */
export function errnoOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

export function asFault(error: unknown): Fault {
  if (error instanceof Fault) return error;
  const remedy =
    errnoOf(error) === "ENOSPC"
      ? "Free some disk space on the host: hd-deploy doctor says where."
      : "See the host's journal.";
  return new Fault("internal_error", messageOf(error), remedy);
}
