import { setTimeout as sleep } from "node:timers/promises";
import { formatDuration, isFinal, Problem, plural, succeeded } from "@homelab-deploy/protocol";
import { type FleetEvent, type Report, reportOf } from "../exchange/report.ts";
import { byName } from "../hosts/by-name.ts";
import type { Driver } from "./driver.ts";
import type { Outcomes } from "./outcomes.ts";
import type { RoleHealth } from "./role-health.ts";
import { type Command, type Event, inStage, type Rules, type State, type Step, schedule } from "./scheduler.ts";

export const UNPROVEN = "The rollout was stopped before its canaries had passed their second check.";
const STOPS = {
  build: "A build failed, so no host was activated.",
  canary: "A canary failed, so the rollout was stopped.",
  failures: "More hosts failed than --max-failures allows, so the rollout was stopped.",
};

/** Where a rollout stands when a client takes it up. */
export interface RolloutProgress {
  rules: Rules;
  state: State;
  outcomes: Outcomes;
}

/** Carries out what the scheduler decides. */
export class Rollout {
  private state: State;
  private readonly rules: Rules;
  private readonly outcomes: Outcomes;
  private readonly running = new Set<string>();
  private problem: Error | undefined;
  private soaked: boolean;

  constructor(
    private readonly driver: Driver,
    progress: RolloutProgress,
    private readonly roleHealth: RoleHealth,
  ) {
    this.rules = { ...progress.rules, heldBy: roleHealth.heldBy };
    this.state = progress.state;
    this.outcomes = progress.outcomes;
    this.soaked = this.state.soak === "over";
  }

  async run(): Promise<Report> {
    const { observer } = this.driver.target;
    const unbuilt = inStage(this.state, "new").length;
    observer({ type: "waves", waves: this.rules.waves, id: this.driver.record.plan.id });
    observer({ type: "step", title: `Building on ${plural(unbuilt, "host")}`, hostnames: [] });
    await this.advance([{ type: "start" }]);

    const skipped = inStage(this.state, "skipped").sort(byName);
    for (const hostname of skipped) observer({ type: "standing", hostname, standing: "skipped" });
    const { hosts, missing } = this.outcomes;
    const reason = this.whyStopped(skipped);
    const problem = this.problem ?? (reason ? new Problem(reason) : undefined);
    return reportOf(hosts, { missing, skipped, running: [...this.running], problem });
  }

  private whyStopped(skipped: string[]): string | undefined {
    const { stop, recovered } = this.state;
    if (stop === "interrupted") return this.soaked ? undefined : UNPROVEN;
    const refusals = this.outcomes.hosts.filter((host) => !succeeded(host));
    if (stop && refusals.some(({ error }) => error === "cancelled"))
      return "It was cancelled on a host, so it was stopped.";
    if (stop === "build" && !refusals.some(({ status }) => status === "failed"))
      return "A host has refused its build or gone missing, so no further host was activated.";
    return stop && stop !== "role" ? STOPS[stop] : this.roleHealth.explain(skipped, recovered);
  }

  private async advance(events: Event[]): Promise<void> {
    // Without a connection, or with a name in doubt, no further step is safe.
    const halts = this.driver.isStopped() || this.problem !== undefined;
    const [state, commands] = schedule(this.rules, this.state, halts ? [...events, { type: "interrupted" }] : events);
    this.state = state;
    // With --max-builds each build is sent by itself, so that the next can start as soon as one ends.
    const apart = commands.flatMap((command): Command[] =>
      command.type === "build" && this.rules.maxBuilds < Infinity
        ? command.hostnames.map((name) => ({ ...command, hostnames: [name] }))
        : [command],
    );
    await Promise.all(apart.map(async (command) => this.advance(await this.perform(command))));
  }

  private async perform(command: Command): Promise<Event[]> {
    const { target, record } = this.driver;
    const title = this.titleOf(command);
    if (title) target.observer({ type: "step", title, hostnames: "hostnames" in command ? command.hostnames : [] });
    if (command.type === "soak") {
      await sleep(record.plan.settings.soakMs, undefined, { signal: target.signal }).catch(() => {});
      return [{ type: "soaked" }];
    }

    const { type: step, hostnames } = command;
    const report = await this.driver.send(step, hostnames, (event) => this.show(step, event));
    this.problem ??= report.problem;
    this.soaked ||= step === "check" && report.running.length === 0;
    const verdicts = new Map([
      ...report.hosts.map((response) => [response.hostname, this.outcomes.take(step, response)] as const),
      ...report.missing.map((absence) => [absence.hostname, this.outcomes.lose(absence)] as const),
    ]);
    for (const hostname of report.running) {
      this.outcomes.forget(hostname);
      this.running.add(hostname);
    }
    const recovered =
      step === "activate" && !this.driver.isStopped() ? await this.roleHealth.findRecovered(report) : [];
    return [
      ...hostnames.map(
        (hostname): Event => ({ type: "result", step, hostname, verdict: verdicts.get(hostname) ?? "unknown" }),
      ),
      ...recovered.map((hostname): Event => ({ type: "recovered", hostname })),
    ];
  }

  private show(step: Step, event: FleetEvent): void {
    const { observer } = this.driver.target;
    if (event.type !== "response" || !isFinal(event.response)) {
      observer(event);
      return;
    }
    const response = this.outcomes.resultAfter(step, event.response);
    observer(
      response ? { ...event, response } : { type: "standing", hostname: event.response.hostname, standing: "built" },
    );
  }

  private titleOf(command: Command): string | undefined {
    if (command.type === "soak") return `Soaking for ${formatDuration(this.driver.record.plan.settings.soakMs ?? 0)}`;
    if (command.type !== "activate")
      return { build: undefined, check: "Checking the canaries again", undo: "Rolling back" }[command.type];
    const { waves } = this.rules;
    const index = command.wave ?? 0;
    return `Wave ${index + 1} of ${waves.length}${waves[index]?.canary ? " (canary)" : ""}`;
  }
}
