import { setTimeout as sleep } from "node:timers/promises";
import type { Log } from "@homelab-deploy/command-line";
import { hasRun, isOutage, mayOweAnyHost, type Report, reportOf, summarise } from "@homelab-deploy/fleet";
import { Refusal } from "@homelab-deploy/http";
import { Fault, type FleetSettings, MAX_PENDING_PUSHES, messageOf, Problem, succeeded } from "@homelab-deploy/protocol";
import { Backlog, type Handled, type Push } from "./backlog.ts";
import { Deployer } from "./deployer.ts";
import type { Hook } from "./hooks.ts";
import { classifyPush, findEarlier } from "./repeats.ts";
import { isPassing, isSuperseded, isWorthRedelivery, isWorthRetrying, MAX_ATTEMPTS, pauseAfter } from "./retry.ts";

/** How a push ended. The commit is a later one where that took its place. */
export interface Delivered {
  commit: string | undefined;
  report: Report;
}

interface Pending {
  hook: Hook;
  push: Push;
  done: PromiseWithResolvers<Delivered>;
}

/** The push that is deployed next, and the waiting ones that get its result. */
interface Turn {
  chosen: Pending;
  covered: Pending[];
}

/** After an outage, hosts take a while to reconnect. */
const RETURN_MS = 90_000;
/** Forges keep a few days of events to send again. An older one is still refused by the hosts that have moved on. */
const MAX_HANDLED = 100;

/** Deploys pushes one at a time. Those that wait for one entry collapse to the newest. */
export class Queue {
  private pending: Pending[] = [];
  private handled: Record<string, Handled[]> = {};
  private working: Promise<void> | undefined;
  private newPush = new AbortController();
  private outageAt = -Infinity;
  private readonly backlog: Backlog;
  private readonly deployer: Deployer;

  constructor(
    settings: FleetSettings,
    private readonly log: Log,
    private readonly signal: AbortSignal,
  ) {
    this.backlog = new Backlog(settings.stateDir);
    this.deployer = new Deployer(settings, log, signal);
  }

  resume(hooks: Hook[]): void {
    const { pushes, handled } = this.backlog.read();
    this.handled = Object.fromEntries(hooks.map(({ key }) => [key, handled[key] ?? []]));
    for (const push of pushes) {
      const hook = hooks.find(({ key }) => key === push.hook);
      if (hook) this.pending.push({ hook, push, done: Promise.withResolvers() });
      else this.log.warn("dropped", { commit: push.commit, id: push.id, message: "Its entry has changed or gone." });
    }
    if (this.pending.length === 0) return;
    this.outageAt = performance.now();
    this.working = this.work();
  }

  /**
   * Whether this is the latest push and no host still lacks it. Deploying it again would repeat a failure, or undo
   * someone's rollback.
   */
  isSettled(hook: Hook, commit: string): boolean {
    const latest = this.handled[hook.key]?.at(-1);
    return latest?.commit === commit && !this.pending.some((each) => each.hook === hook) && !this.mayOwe(latest);
  }

  add(hook: Hook, commit: string | undefined, requested: boolean): Promise<Delivered> {
    if (this.signal.aborted) throw new Refusal(503, "The service is stopping.", { "Retry-After": "10" });
    const twin = commit && this.pending.find((each) => each.hook === hook && each.push.commit === commit);
    if (twin) {
      twin.push.requested ||= requested;
      return twin.done.promise;
    }
    if (this.pending.length >= MAX_PENDING_PUSHES)
      throw new Refusal(429, "Too many pushes are waiting.", { "Retry-After": "60" });
    const done = Promise.withResolvers<Delivered>();
    this.pending.push({ hook, push: { hook: hook.key, commit, requested, attempts: 0 }, done });
    this.save();
    this.newPush.abort();
    this.working ??= this.work();
    return done.promise;
  }

  async stopped(): Promise<void> {
    await this.working;
    const problem = new Stopping("The service is stopping, and carries this push on when it is back.");
    for (const { push, done } of this.pending)
      done.resolve({ commit: push.commit, report: reportOf([], { id: push.id, problem }) });
  }

  private async work(): Promise<void> {
    for (let first = this.pending[0]; first && !this.signal.aborted; first = this.pending[0]) {
      const waiting = this.pending.filter(({ hook }) => hook === first.hook);
      // A rollout that a restart has cut short is finished first: it may have canaries to check, or hosts to return.
      const chosen = waiting.find(({ push }) => push.working) ?? waiting.at(-1) ?? first;
      const turn = { chosen, covered: [chosen] };
      this.newPush = new AbortController();
      const report = await this.attempt(turn, waiting).catch((problem: Error) => reportOf([], { problem }));
      if (this.signal.aborted) break;
      if (!this.conclude(turn, report)) continue;
      const signal = AbortSignal.any([this.signal, this.newPush.signal]);
      await sleep(pauseAfter(turn.chosen.push.attempts), undefined, { signal }).catch(() => {});
    }
    this.working = undefined;
  }

  /** Events arrive in any order, so the branch's tip decides. Failing that, the hosts refuse what is behind them. */
  private async attempt(turn: Turn, waiting: Pending[]): Promise<Report> {
    const { hook } = turn.chosen;
    const handled = this.handled[hook.key] ?? [];
    const needsTip = waiting.length > 1 || findEarlier(turn.chosen.push, handled);
    const tip = needsTip && !turn.chosen.push.working ? await this.deployer.tipOf(hook) : undefined;
    const newest = waiting.find(({ push }) => (push.commit === undefined ? !push.id : push.commit === tip));
    if (newest && !turn.chosen.push.working) Object.assign(turn, { chosen: newest, covered: waiting });

    const { push } = turn.chosen;
    const seen = classifyPush(push, handled, tip);
    const redelivered = seen.kind === "redelivery" ? seen.earlier : undefined;
    if (seen.kind === "unknown")
      throw new Fault("repository_unreachable", "No host can tell whether this is an old event or a force push.");
    if (seen.kind === "outdated" || (redelivered && !this.mayOwe(redelivered)))
      throw new Repeat("That push has been deployed already.");

    if (push.commit === undefined && !push.id) {
      push.commit = await this.deployer.pin(hook);
      [push.asTip, push.requested] = [true, true];
    }
    push.id ??= redelivered?.id || crypto.randomUUID();
    push.working = true;
    this.save();
    this.log.info("deploying", { repository: hook.repository, branch: hook.branch, commit: push.commit, id: push.id });
    return this.deployer.deploy(hook, push.id, push, redelivered ? isWorthRedelivery : isPassing);
  }

  /** Says whether the push is to be tried again. */
  private conclude({ chosen, covered }: Turn, report: Report): boolean {
    const { hook, push } = chosen;
    const stored = this.deployer.recordOf(push.id);
    if (isOutage(report)) this.outageAt = performance.now();
    const justAfterOutage = performance.now() - this.outageAt < RETURN_MS;
    const isRepeat = report.problem instanceof Repeat;
    const again = !isRepeat && isWorthRetrying(report, stored, justAfterOutage) && ++push.attempts < MAX_ATTEMPTS;
    const commit = push.commit ?? stored?.record.commit ?? agreedCommit(report);
    const ran = stored
      ? stored.file.isCancelled || hasRun(stored.record)
      : report.hosts.some(({ status }) => status !== "rejected");
    if (commit && ran) this.remember(hook, { commit, id: push.id });
    // This deploy has outdated the records of the entry's other pushes, so those start afresh under new ids.
    for (const other of ran ? this.pending : []) if (other.hook === hook && other !== chosen) other.push.id = undefined;
    push.working = false;

    const others = this.pending.filter((each) => !covered.includes(each));
    this.pending = again ? [...others, ...covered] : others;
    this.save();
    if (isRepeat) this.log.info("ignored", { commit, message: report.problem?.message });
    else this.logResult(chosen, report, again);
    if (!again) for (const { done } of covered) done.resolve({ commit, report });
    return again;
  }

  private mayOwe({ id }: Handled): boolean {
    const stored = this.deployer.recordOf(id);
    return stored !== undefined && !stored.file.isCancelled && mayOweAnyHost(stored.record, isWorthRedelivery);
  }

  private remember(hook: Hook, push: Handled): void {
    const others = (this.handled[hook.key] ?? []).filter(({ commit }) => commit !== push.commit);
    this.handled[hook.key] = [...others, push].slice(-MAX_HANDLED);
  }

  private logResult({ hook, push }: Pending, report: Report, again: boolean): void {
    const level = report.ok || isSuperseded(report) ? "info" : "error";
    for (const { hostname, error, message } of report.hosts.filter((host) => !succeeded(host)))
      this.log[level]("host", { hostname, error, message });
    const fields = {
      repository: hook.repository,
      branch: hook.branch,
      commit: push.commit,
      id: push.id,
      ok: report.ok,
      summary: summarise(report),
      message: report.problem?.message,
    };
    this.log[again ? "warn" : level](again ? "retrying" : "finished", fields);
  }

  private save(): void {
    try {
      this.backlog.write({ pushes: this.pending.map(({ push }) => push), handled: this.handled });
    } catch (error) {
      this.log.warn("backlog_not_saved", { message: messageOf(error) });
    }
  }
}

/** A forge's event for a push that has been deployed already. */
class Repeat extends Problem {}

export class Stopping extends Problem {}

/** The commit, only if all hosts name the same. Otherwise one host could make a later push pass for a repeat. */
function agreedCommit({ hosts }: Report): string | undefined {
  const commits = new Set(hosts.flatMap(({ commit }) => commit ?? []));
  return commits.size === 1 ? [...commits][0] : undefined;
}
