import { messageOf, Problem } from "@homelab-deploy/protocol";
import { deployOrder, jobOrder, type Order } from "../exchange/orders.ts";
import { excuse, isOutage, mergeReports, type Observer, type Report, reportOf } from "../exchange/report.ts";
import type { RolloutRecord } from "../records/record.ts";
import type { StoredRollout } from "../records/store.ts";
import type { Target } from "../routing/target.ts";
import type { Deploy } from "./preview.ts";
import type { Step } from "./scheduler.ts";

export const CANCELLED = "It was cancelled.";
const LOOK_EVERY_MS = 250;

/** The client at work on one deploy. Each request that it sends is in the record first. */
export class Driver {
  readonly target: Target;
  readonly record: RolloutRecord;
  private readonly cancelled = new AbortController();

  constructor(
    target: Target,
    private readonly stored: StoredRollout,
    private readonly deploy: Deploy,
  ) {
    this.record = stored.record;
    this.target = target.until(this.cancelled.signal);
  }

  /** Does the work as the record's client, and notes how it has ended. */
  async drive(isNew: boolean, work: () => Promise<Report>): Promise<Report> {
    const { record, file } = this.stored;
    const durable = record.plan.settings.staged || Boolean(this.deploy.resumable);
    file.claim(record, isNew, durable, (message) => this.target.observer({ type: "warning", message }));
    const timer = setInterval(() => {
      file.touch();
      this.isStopped();
    }, LOOK_EVERY_MS);
    try {
      const done = await work().catch((error: unknown) => {
        if (this.cancelled.signal.aborted) return reportOf([], { skipped: [...record.hosts.keys()] });
        throw error;
      });
      const problem =
        this.cancelled.signal.aborted && !done.ok ? new Problem(CANCELLED, done.problem?.message) : done.problem;
      // A NATS outage is not stored as the ending, because the hosts can be asked for the missing results later.
      record.add({ type: "ended", problem: isOutage(done) && done.missing.length > 0 ? undefined : problem?.message });
      const missing = [...done.missing, ...record.plan.absent];
      return reportOf(done.hosts, { ...done, id: record.plan.id, missing, problem, warnings: this.target.warnings() });
    } catch (error) {
      record.add({ type: "ended", problem: messageOf(error) });
      throw error;
    } finally {
      clearInterval(timer);
      file.release();
    }
  }

  /**
   * A cancel stops only a staged rollout. A broadcast has sent everything, so its client waits for the hosts' results.
   */
  isStopped(): boolean {
    if (this.record.plan.settings.staged && this.stored.file.isCancelled) this.cancelled.abort();
    return Boolean(this.target.signal?.aborted);
  }

  enlist(hostnames: string[]): void {
    const hosts = hostnames.map((hostname) => {
      const facts = this.target.factsOf(hostname);
      return { hostname, tier: facts?.tier, role: facts?.role ?? null, subject: this.target.subjectOf(hostname) };
    });
    this.record.add({ type: "hosts", hosts });
  }

  /** Sends one step to the named hosts. */
  async send(step: Step, hostnames: string[], observer?: Observer, base: boolean = false): Promise<Report> {
    const { record, target } = this;
    const groups = Map.groupBy(hostnames, (hostname) => record.activationIdOf(hostname));
    const reports = [...groups].map(async ([activation, only]) => {
      const job = step === "activate" ? activation : crypto.randomUUID();
      record.add({ type: "sent", step, job, hostnames: only });
      const order = base ? deployOrder({ ...this.deploy, id: job }) : this.orderFor(step, job, activation, only);
      return this.noted(step, await target.send(order, { only, observer }));
    });
    return mergeReports(await Promise.all(reports));
  }

  /** Sends the activation to whoever listens on the target's subjects. */
  async broadcast(): Promise<Report> {
    const { record, target, deploy } = this;
    const { id: job } = record.plan;
    const expect = (hostnames: string[]): void => {
      const fresh = hostnames.filter(
        (name) => record.hosts.get(name)?.subject !== target.subjectOf(name) || !record.hosts.has(name),
      );
      if (fresh.length === 0) return;
      this.enlist(fresh);
      record.add({ type: "sent", step: "activate", job, hostnames: fresh });
    };
    expect(target.hostnames);
    const observer: Observer = (event) => {
      if (event.type === "expected") expect(event.hostnames);
      target.observer(event);
    };
    const order = deploy.commit || target.needsFilter ? this.orderFor("activate", job, job) : deployOrder(deploy);
    const only = target.needsFilter ? target.hostnames : undefined;
    return this.noted("activate", await target.send(order, { only, observer }));
  }

  private noted(step: Step, report: Report): Report {
    const { staged, skipOffline } = this.record.plan.settings;
    // A host in a wave has answered before, so it is not merely offline.
    const missing = report.missing.map((absence) =>
      staged ? { ...absence, offline: false } : excuse(absence, skipOffline),
    );
    this.record.answered(step, { hosts: report.hosts, missing });
    return reportOf(report.hosts, { ...report, missing });
  }

  private orderFor(step: Step, id: string, activation: string, only: string[] = []): Order {
    const { action, revision, forwardOnly, once, force, logs, noRollback, buildTimeoutMs } = this.deploy;
    const { plan, commit } = this.record;
    const { staged, soakMs, reboot, rebootTimeoutMs } = plan.settings;
    const isCanary = plan.waves.some(({ canary, hostnames }) => canary && hostnames.includes(only[0] ?? ""));
    const pinned = {
      id,
      revision,
      or_default: this.deploy.orDefault,
      commit,
      forward_only: forwardOnly,
      once: once || undefined,
      lease: staged ? plan.id : undefined,
      build_timeout_ms: buildTimeoutMs,
    };
    const rebooting = reboot && { reboot, reboot_timeout_ms: rebootTimeoutMs };
    switch (step) {
      case "build":
        return jobOrder({ action: "build", ...pinned }, logs);
      case "activate":
        return jobOrder(
          {
            action: "activate",
            mode: action,
            ...pinned,
            skip_unchanged: !force,
            no_rollback: noRollback,
            soak: (isCanary && soakMs !== undefined) || undefined,
            ...rebooting,
          },
          logs,
        );
      case "check":
        return jobOrder({ action: "health", id, job: activation });
      case "undo":
        return jobOrder({ action: "rollback", id, undo: activation }, logs);
    }
  }
}
