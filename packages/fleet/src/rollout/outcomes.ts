import { type Response, succeeded } from "@homelab-deploy/protocol";
import type { Absence } from "../exchange/report.ts";
import { byName } from "../hosts/by-name.ts";
import type { Attempt, RolloutRecord } from "../records/record.ts";
import { type Result, STEPS, type Step, type Verdict } from "./scheduler.ts";

/** After these, nobody can say that the host is back in service. */
const UNKNOWN_AFTER = ["timeout", "interrupted", "rollback_failed", "reboot_failed"];

/** Each host's result so far, made from the ends of its steps. It is the same for a live rollout and a recorded one. */
export class Outcomes {
  private readonly results = new Map<string, Response>();
  private readonly absences = new Map<string, Absence>();

  get hosts(): Response[] {
    return [...this.results.values()].sort((a, b) => byName(a.hostname, b.hostname));
  }

  get missing(): Absence[] {
    return [...this.absences.values()];
  }

  has(hostname: string): boolean {
    return this.results.has(hostname) || this.absences.has(hostname);
  }

  /** Takes the ends of a record's attempts, or of those that `keepsResult` keeps, and returns the scheduler's view of them. */
  replay(record: RolloutRecord, keepsResult: (attempt: Attempt) => boolean = () => true): Result[] {
    return STEPS.flatMap((step) =>
      [...record.attempts[step]].flatMap(([hostname, attempt]): Result[] => {
        const { response, absence } = attempt;
        const verdict = keepsResult(attempt) && (response ? this.take(step, response) : absence && this.lose(absence));
        return verdict ? [{ type: "result", step, hostname, verdict }] : [];
      }),
    );
  }

  take(step: Step, response: Response): Verdict {
    const [verdict, result] = [this.verdictOf(step, response), this.resultAfter(step, response)];
    if (result) this.results.set(response.hostname, result);
    return verdict;
  }

  lose(absence: Absence): Verdict {
    this.forget(absence.hostname);
    this.absences.set(absence.hostname, absence);
    return absence.excused ? "away" : "unknown";
  }

  forget(hostname: string): void {
    this.results.delete(hostname);
    this.absences.delete(hostname);
  }

  /** What a step's final response makes of the host's result. Only an activation that stands is `completed`. */
  resultAfter(step: Step, response: Response): Response | undefined {
    const earlier = this.results.get(response.hostname);
    if (step === "activate" || !earlier) return step === "build" && succeeded(response) ? undefined : response;
    if (step === "check") {
      if (this.hasMoved(response)) {
        const { system, generation } = response;
        return {
          ...earlier,
          status: "failed",
          error: "not_activated",
          system,
          generation,
          message: "Someone switched it while it soaked.",
        };
      }
      const { error, message } = response;
      return succeeded(response)
        ? earlier
        : { ...earlier, status: "failed", error, phase: "verify", message: `After soaking: ${message}` };
    }
    const { generation = earlier.generation, system = earlier.system, reboot_required } = response;
    const why = earlier.error ? earlier.message : "The rollout was stopped.";
    const undone = {
      ...earlier,
      status: "failed" as const,
      generation,
      system,
      reboot_required,
      message: `${why}\n${response.message}`,
    };
    if (succeeded(response))
      return { ...undone, error: earlier.error ?? "rollout_stopped", rolled_back: true, changed: false };
    return {
      ...undone,
      error: "rollback_failed",
      message: `${why}\nReturning it to its earlier system failed:\n${response.message}`,
    };
  }

  private verdictOf(step: Step, response: Response): Verdict {
    if (step === "check" && this.hasMoved(response)) return "unknown";
    if (succeeded(response)) return response.changed ? "changed" : "unchanged";
    if (UNKNOWN_AFTER.includes(response.error ?? "")) return "unknown";
    return (response.changed || response.rebooted) && !response.rolled_back ? "broken" : "failed";
  }

  /** A health check that passes on another system proves nothing. */
  private hasMoved({ hostname, system, generation }: Response): boolean {
    const earlier = this.results.get(hostname);
    return system !== undefined && (system !== earlier?.system || generation !== earlier.generation);
  }
}
