import { setTimeout as sleep } from "node:timers/promises";
import type { Log } from "@homelab-deploy/command-line";
import {
  deployTo,
  Fleet,
  type FleetEvent,
  pinCommit,
  previewDeploy,
  type Report,
  reportOf,
  summarise,
  type Target,
} from "@homelab-deploy/fleet";
import { Refusal } from "@homelab-deploy/http";
import {
  BusProblem,
  DeniedProblem,
  Fault,
  type FleetSettings,
  MAX_PENDING_PUSHES,
  messageOf,
  succeeded,
} from "@homelab-deploy/protocol";
import { Backlog } from "./backlog.ts";
import type { Hook } from "./hooks.ts";

/** How a push ended. The commit is a later one where that took its place. */
export interface Delivered {
  commit: string | undefined;
  report: Report;
}

interface Pending {
  hook: Hook;
  /** The branch's tip where absent. */
  commit: string | undefined;
  attempts: number;
  done: PromiseWithResolvers<Delivered>;
}

/** With the pauses below, a busy host or an absent server is tried for about a quarter of an hour. */
const MAX_ATTEMPTS = 20;
const LONGEST_PAUSE_MS = 60_000;
/** After an outage, hosts take a while to reconnect. */
const RETURN_MS = 90_000;
const PASSING_ERRORS = ["already_running", "reserved", "rate_limited", "repository_unreachable"];

/** Deploys pushes one at a time. Those that wait for one entry collapse to the newest. */
export class Queue {
  private pending: Pending[] = [];
  private working: Promise<void> | undefined;
  private newcomer = new AbortController();
  private readonly backlog: Backlog;
  private deployed: Record<string, string> = {};
  private outageAt = -Infinity;

  constructor(
    private readonly settings: FleetSettings,
    private readonly log: Log,
    private readonly signal: AbortSignal,
  ) {
    this.backlog = new Backlog(settings.stateDir);
  }

  resume(hooks: Hook[]): void {
    const { pending, deployed } = this.backlog.read();
    this.deployed = deployed;
    if (pending.length > 0) this.outageAt = performance.now();
    for (const { hook: key, commit } of pending) {
      const hook = hooks.find((each) => each.key === key);
      if (hook) void this.add(hook, commit);
    }
  }

  /** Deploying it again would undo whatever someone has done to the hosts since. */
  hasDeployed(hook: Hook, commit: string): boolean {
    return this.deployed[hook.key] === commit && !this.pending.some((each) => each.hook === hook);
  }

  add(hook: Hook, commit: string | undefined): Promise<Delivered> {
    const twin = commit && this.pending.find((each) => each.hook === hook && each.commit === commit);
    if (twin) return twin.done.promise;
    if (this.pending.length >= MAX_PENDING_PUSHES)
      throw new Refusal(429, "Too many pushes are waiting.", { "Retry-After": "60" });
    const entry = { hook, commit, attempts: 0, done: Promise.withResolvers<Delivered>() };
    this.replace([...this.pending, entry]);
    this.newcomer.abort();
    this.working ??= this.work();
    return entry.done.promise;
  }

  async stopped(): Promise<void> {
    await this.working;
  }

  private async work(): Promise<void> {
    for (let first = this.pending[0]; first && !this.signal.aborted; first = this.pending[0]) {
      const { hook } = first;
      const waiting = this.pending.filter((each) => each.hook === hook);
      this.newcomer = new AbortController();
      const { chosen, covered, report } = await this.attempt(hook, waiting, waiting.at(-1) ?? first);
      if (this.signal.aborted) break;

      if (isOutage(report)) this.outageAt = performance.now();
      const again =
        isPassing(report, performance.now() - this.outageAt < RETURN_MS) && ++chosen.attempts < MAX_ATTEMPTS;
      const commit = chosen.commit ?? agreedCommit(report);
      if (report.ok && commit) this.deployed[hook.key] = commit;
      else if (!isSuperseded(report)) delete this.deployed[hook.key];
      this.logResult(chosen, report, again);
      const others = this.pending.filter((each) => !covered.includes(each));
      this.replace(again ? [...others, ...covered] : others);
      if (!again) for (const { done } of covered) done.resolve({ commit, report });
      else
        await sleep(Math.min(LONGEST_PAUSE_MS, 500 * 2 ** chosen.attempts), undefined, {
          signal: AbortSignal.any([this.signal, this.newcomer.signal]),
        }).catch(() => {});
    }
    this.working = undefined;
  }

  /** Events arrive in any order, so the branch's tip decides. Failing that, the hosts refuse what is behind them. */
  private async attempt(
    hook: Hook,
    waiting: Pending[],
    latest: Pending,
  ): Promise<{ chosen: Pending; covered: Pending[]; report: Report }> {
    const choice = { chosen: latest, covered: [latest] };
    const deploy = { ...hook.deploy, id: crypto.randomUUID() };
    const work = async (target: Target): Promise<Report> => {
      const { members } = previewDeploy(target, deploy);
      const tip = waiting.length > 1 && members.length > 0 ? await pinCommit(target, members, hook.branch) : undefined;
      const newest = waiting.find(({ commit }) => commit === undefined || commit === tip);
      if (newest) Object.assign(choice, { chosen: newest, covered: waiting });
      const { commit } = choice.chosen;
      this.log.info("deploying", { repository: hook.repository, branch: hook.branch, commit, id: deploy.id });
      return deployTo(target, { ...deploy, commit, forwardOnly: commit !== undefined });
    };
    const observer = (event: FleetEvent): void =>
      event.type === "warning" ? this.log.warn("warning", { message: event.message }) : undefined;
    const report = await Fleet.use(this.settings, observer, this.signal, (fleet) =>
      fleet.select(hook.selection, work),
    ).catch((problem: Error) => reportOf([], { problem }));
    return { ...choice, report };
  }

  private logResult({ hook, commit }: Pending, report: Report, again: boolean): void {
    const level = report.ok || isSuperseded(report) ? "info" : "error";
    for (const { hostname, error, message } of report.hosts.filter((host) => !succeeded(host)))
      this.log[level]("host", { hostname, error, message });
    const fields = {
      repository: hook.repository,
      branch: hook.branch,
      commit,
      ok: report.ok,
      summary: summarise(report),
      message: report.problem?.message,
    };
    this.log[again ? "warn" : level](again ? "retrying" : "finished", fields);
  }

  private replace(pending: Pending[]): void {
    this.pending = pending;
    try {
      this.backlog.write({
        pending: pending.map(({ hook, commit }) => ({ hook: hook.key, commit })),
        deployed: this.deployed,
      });
    } catch (error) {
      this.log.warn("backlog_not_saved", { message: messageOf(error) });
    }
  }
}

export function isSuperseded({ hosts }: Report): boolean {
  return (
    hosts.some(({ error }) => error === "superseded") &&
    hosts.every((host) => host.error === "superseded" || succeeded(host))
  );
}

/** One host's word must not make a later push of that commit pass for a repeat. */
function agreedCommit({ hosts }: Report): string | undefined {
  const commits = new Set(hosts.flatMap(({ commit }) => commit ?? []));
  return commits.size === 1 ? [...commits][0] : undefined;
}

function isOutage({ problem }: Report): boolean {
  return problem instanceof BusProblem && !(problem instanceof DeniedProblem);
}

/** Whether nothing has really failed, and the same deploy may well work in a moment. */
function isPassing(report: Report, justAfterOutage: boolean): boolean {
  const { hosts, missing, problem } = report;
  const errors = [
    ...hosts.filter((host) => !succeeded(host)).map(({ error }) => error),
    ...(problem instanceof Fault ? [problem.code] : []),
  ];
  const absent =
    missing.length > 0
      ? missing.every(({ offline }) => offline)
      : hosts.length === 0 && !(problem instanceof DeniedProblem);
  const passing = errors.length > 0 || isOutage(report) || (justAfterOutage && absent);
  return !report.ok && passing && errors.every((error) => PASSING_ERRORS.includes(error ?? ""));
}
