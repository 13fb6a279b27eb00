import { setTimeout as sleep } from "node:timers/promises";
import { formatDuration, isFinal, Problem, plural, type Response, succeeded } from "@homelab-deploy/protocol";
import type { Order } from "../exchange/orders.ts";
import { type Absence, type FleetEvent, type Report, reportOf } from "../exchange/report.ts";
import { byName } from "../hosts/by-name.ts";
import type { Target } from "../routing/target.ts";
import {
  type Command,
  type Event,
  initialState,
  inStage,
  type Rules,
  type State,
  type Step,
  schedule,
  type Verdict,
} from "./scheduler.ts";

const STOPS = {
  build: "A build failed, so no host was activated.",
  canary: "A canary failed, so the rollout was stopped.",
  failures: "More hosts failed than --max-failures allows, so the rollout was stopped.",
};

/** After these, nobody can say that the host is back in service. */
const UNKNOWN_AFTER = ["timeout", "interrupted", "rollback_failed", "reboot_failed"];

/** Carries out what the scheduler decides, and keeps each host's result. */
export class Rollout {
  private state: State;
  private readonly results = new Map<string, Response>();
  private readonly absences = new Map<string, Absence>();
  private readonly running = new Set<string>();
  private problem: Error | undefined;
  private soaked: boolean;

  constructor(
    private readonly target: Target,
    private readonly rules: Rules,
    private readonly soakMs: number,
    private readonly orderFor: (step: Step) => Order,
  ) {
    this.state = initialState(rules);
    this.soaked = this.state.soak === "over";
  }

  async run(): Promise<Report> {
    const { observer } = this.target;
    observer({ type: "waves", waves: this.rules.waves });
    observer({ type: "step", title: `Building on ${plural(this.state.stages.size, "host")}`, hostnames: [] });
    await this.advance([{ type: "start" }]);

    const skipped = inStage(this.state, "skipped").sort(byName);
    for (const hostname of skipped) observer({ type: "standing", hostname, standing: "skipped" });
    const { stop } = this.state;
    const unproven = this.soaked
      ? undefined
      : new Problem("The rollout was stopped before its canaries had passed their second check.");
    const stopped = stop && (stop === "interrupted" ? unproven : new Problem(STOPS[stop]));
    const hosts = [...this.results.values()].sort((a, b) => byName(a.hostname, b.hostname));
    return reportOf(hosts, {
      missing: [...this.absences.values()],
      skipped,
      running: [...this.running],
      problem: this.problem ?? stopped,
    });
  }

  private async advance(events: Event[]): Promise<void> {
    // Without a connection, or with a name in doubt, no further step is safe.
    const halts = this.target.signal?.aborted || this.problem !== undefined;
    const [state, commands] = schedule(this.rules, this.state, halts ? [...events, { type: "interrupted" }] : events);
    this.state = state;
    // Where builds take turns, each one that ends makes room for the next.
    const apart = commands.flatMap((command): Command[] =>
      command.type === "build" && this.rules.maxBuilds < Infinity
        ? command.hostnames.map((name) => ({ ...command, hostnames: [name] }))
        : [command],
    );
    await Promise.all(apart.map(async (command) => this.advance(await this.perform(command))));
  }

  private async perform(command: Command): Promise<Event[]> {
    const { target } = this;
    const title = this.titleOf(command);
    if (title) target.observer({ type: "step", title, hostnames: "hostnames" in command ? command.hostnames : [] });
    if (command.type === "soak") {
      await sleep(this.soakMs, undefined, { signal: target.signal }).catch(() => {});
      return [{ type: "soaked" }];
    }

    const { type: step, hostnames } = command;
    const report = await target.send(this.orderFor(step), {
      only: hostnames,
      observer: (event) => this.show(step, event),
    });
    this.problem ??= report.problem;
    this.soaked ||= step === "check" && report.running.length === 0;
    const verdicts = new Map(report.hosts.map((response) => [response.hostname, this.verdictOf(step, response)]));
    for (const hostname of [...report.missing.map((absence) => absence.hostname), ...report.running])
      this.results.delete(hostname);
    for (const absence of report.missing) this.absences.set(absence.hostname, { ...absence, offline: false });
    for (const hostname of report.running) this.running.add(hostname);
    for (const response of report.hosts) {
      const result = this.resultAfter(step, response);
      if (result) this.results.set(response.hostname, result);
    }
    return hostnames.map((hostname) => ({
      type: "result",
      step,
      hostname,
      verdict: verdicts.get(hostname) ?? "unknown",
    }));
  }

  /** What a step's final response makes of the host's result. Only an activation that stands is `completed`. */
  private resultAfter(step: Step, response: Response): Response | undefined {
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

  private show(step: Step, event: FleetEvent): void {
    if (event.type !== "response" || !isFinal(event.response)) {
      this.target.observer(event);
      return;
    }
    const response = this.resultAfter(step, event.response);
    this.target.observer(
      response ? { ...event, response } : { type: "standing", hostname: event.response.hostname, standing: "built" },
    );
  }

  private titleOf(command: Command): string | undefined {
    if (command.type === "soak") return `Soaking for ${formatDuration(this.soakMs)}`;
    if (command.type !== "activate")
      return { build: undefined, check: "Checking the canaries again", undo: "Rolling back" }[command.type];
    const { waves } = this.rules;
    const index = command.wave ?? 0;
    return `Wave ${index + 1} of ${waves.length}${waves[index]?.canary ? " (canary)" : ""}`;
  }
}
