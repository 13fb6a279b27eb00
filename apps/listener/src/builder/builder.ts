import {
  asFault,
  BUILD_HEARTBEAT_MS,
  type BuilderResponse,
  cleanText,
  Fault,
  formatDuration,
  MAX_JOB_LOG_BYTES,
  MAX_LINES_PER_MESSAGE,
  type Receipt,
  type Wanted,
} from "@homelab-deploy/protocol";
import type { Evaluation } from "@homelab-deploy/rebuild";
import { BuildRunner } from "./build-runner.ts";
import type { Cache } from "./cache/open.ts";
import { type Build, Queue, type Waiter } from "./queue.ts";
import type { BuilderSettings } from "./settings.ts";
import { belongsTo, Systems } from "./systems.ts";

export interface WaitingHost extends Waiter {
  send(response: Omit<BuilderResponse, "hostname">): void;
}

/** A host that was killed sends no cancel. Time without NATS does not count. */
const GONE_AFTER_MS = 30_000;
const SWEEP_MS = 3_600_000;
const PROGRESS = { status: "progress", error: null, message: "" } as const;

/** Runs the queue: it starts builds in turn, and tells each waiting host how its own is going. */
export class Builder {
  readonly queue: Queue<WaitingHost>;
  readonly runner: BuildRunner;
  readonly results = { completed: 0, failed: 0, abandoned: 0 };
  private readonly systems: Systems;
  private readonly running = new Set<Promise<void>>();
  private readonly timers: NodeJS.Timeout[];

  constructor(
    private readonly settings: BuilderSettings,
    private readonly cache: Cache,
    private readonly isConnected: () => boolean,
  ) {
    this.queue = new Queue(settings.maxBuilds, settings.priorityHosts);
    this.systems = new Systems(settings.stateDir);
    this.runner = new BuildRunner(settings, this.systems, cache);
    this.timers = [setInterval(() => this.beat(), BUILD_HEARTBEAT_MS), setInterval(() => this.sweep(), SWEEP_MS)];
  }

  get address(): Receipt["cache"] {
    return { url: this.settings.cacheUrl, public_key: this.cache.publicKey };
  }

  /** After a restart, roots and serves the earlier systems again, because hosts may still be downloading them. */
  async resume(): Promise<void> {
    const { log, cacheAddress } = this.settings;
    this.sweep();
    for (const { system, link } of this.systems.roots()) {
      try {
        await this.runner.registerRoot(system, link);
        if (cacheAddress) await this.cache.offer(system, {});
      } catch (error) {
        log.error("not_served", { system, message: asFault(error).message });
      }
    }
  }

  add(host: WaitingHost, wanted: Wanted): void {
    const evaluation = this.systems.evaluationOf(wanted);
    if (evaluation && !belongsTo(host.hostname, wanted.attribute, evaluation)) throw notItsOwn(host, wanted);
    this.queue.join(host, wanted, !evaluation || !this.systems.builtOf(wanted));
    this.startDue();
    host.send({ ...PROGRESS, status: "accepted", place: this.places().get(host) });
  }

  remove(host: WaitingHost): void {
    this.queue.leave(host);
    this.startDue();
  }

  /** Tells the waiting hosts that it stops, so that they ask another builder. */
  async stop(): Promise<void> {
    for (const timer of this.timers) clearInterval(timer);
    for (const host of this.queue.waiters) {
      host.send({ status: "failed", error: "builder_unreachable", message: "The builder is stopping." });
      this.queue.leave(host);
    }
    await Promise.all(this.running);
  }

  private startDue(): void {
    for (const build of this.queue.due()) {
      const done = this.run(build).finally(() => this.running.delete(done));
      this.running.add(done);
    }
  }

  private async run(build: Build<WaitingHost>): Promise<void> {
    const { wanted, waiters, stop } = build;
    const { log, timeoutMs } = this.settings;
    const [since, deadline] = [performance.now(), AbortSignal.timeout(timeoutMs)];
    const fields = { attribute: wanted.attribute, commit: wanted.commit };
    log.info("building", { ...fields, hosts: [...waiters].map(({ hostname }) => hostname).join() });
    const observer = {
      signal: AbortSignal.any([stop.signal, deadline]),
      onLines: relayTo(waiters),
      onEvaluated: (evaluation: Evaluation) => this.refuseOtherHosts(build, evaluation),
    };
    const ending = await this.runner.provide(wanted, observer).catch((error: unknown) => {
      if (error !== deadline.reason) return asFault(error);
      return new Fault(
        "timeout",
        `The build was stopped after ${formatDuration(timeoutMs)}.`,
        "Raise the builder's --timeout.",
      );
    });

    const fault = typeof ending === "string" ? undefined : ending;
    const result = (stop.signal.aborted && "abandoned") || (fault ? "failed" : "completed");
    this.results[result]++;
    const cause = result === "failed" && { error: fault?.code, message: fault?.message };
    log[cause ? "warn" : "info"]("built", {
      ...fields,
      result,
      duration_ms: Math.round(performance.now() - since),
      ...cause,
    });
    for (const { hostname, send } of waiters) {
      if (typeof ending !== "string")
        send({ status: "failed", error: ending.code, message: cleanText(ending.message) });
      else {
        const receipt = { ...wanted, hostname, system: ending, cache: this.address };
        send({ status: "completed", error: null, message: "", receipt });
      }
    }
    this.queue.finish(build);
    this.sweep();
    this.startDue();
  }

  private refuseOtherHosts({ wanted, waiters }: Build<WaitingHost>, evaluation: Evaluation): void {
    for (const host of [...waiters].filter(({ hostname }) => !belongsTo(hostname, wanted.attribute, evaluation))) {
      const { code, message } = notItsOwn(host, wanted);
      this.settings.log.warn("rejected", { host: host.hostname, error: code, message });
      host.send({ status: "rejected", error: code, message });
      this.queue.leave(host);
    }
  }

  private beat(): void {
    if (!this.isConnected()) for (const host of this.queue.waiters) host.heardAt = performance.now();
    for (const host of this.queue.waiters) if (performance.now() - host.heardAt > GONE_AFTER_MS) this.remove(host);
    const places = this.places();
    for (const host of this.queue.waiters) host.send({ ...PROGRESS, place: places.get(host) });
  }

  private places(): Map<WaitingHost, number> {
    return new Map(
      this.queue.waiting().flatMap(({ waiters }, at) => [...waiters].map((host) => [host, at + 1] as const)),
    );
  }

  private sweep(): void {
    try {
      this.cache.retain(this.systems.sweep(this.queue.builds.map(({ wanted }) => wanted)));
    } catch (error) {
      this.settings.log.error("sweep_failed", { message: asFault(error).message });
    }
  }
}

/** A host keeps only so much of a log. Past that, the last line of each batch is enough to show that it moves. */
function relayTo(waiters: Set<WaitingHost>): (lines: string[]) => void {
  let bytes = 0;
  return (all) => {
    const lines = bytes < MAX_JOB_LOG_BYTES ? all : all.slice(-1);
    for (const line of lines) bytes += line.length;
    for (let at = 0; at < lines.length; at += MAX_LINES_PER_MESSAGE)
      for (const { send } of waiters) send({ ...PROGRESS, lines: lines.slice(at, at + MAX_LINES_PER_MESSAGE) });
  };
}

function notItsOwn({ hostname }: Waiter, { attribute }: Wanted): Fault {
  return new Fault(
    "unauthorized",
    `The configuration ${attribute} is another host's, and ${hostname} gets only its own.`,
    `Correct the host's --flake-attribute, or set that configuration's listener hostname to ${hostname}.`,
  );
}
