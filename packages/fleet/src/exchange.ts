import type { Bus, BusEvent, Delivery } from "@homelab-deploy/bus";
import {
  type Announcement,
  BusProblem,
  type FleetSettings,
  HEARTBEAT_MS,
  Problem,
  parseResponse,
  type Query,
} from "@homelab-deploy/protocol";
import { type Channel, inBatches, openChannels } from "./channels.ts";
import type { Discovery } from "./discovery.ts";
import { deniedProblem, newInbox } from "./inbox.ts";
import { buildTimeoutOf, type Order } from "./orders.ts";
import { reasonToGiveUp, sendsHeartbeats } from "./patience.ts";
import type { Observer, Report } from "./report.ts";
import type { Plan } from "./routes.ts";
import { Tally } from "./tally.ts";

const TICK_MS = 50;
/** A host that has missed a heartbeat is asked for its result, in case that was lost. */
const ASK_AFTER_MS = HEARTBEAT_MS + 1000;
const ASK_EVERY_MS = 2000;
/** A gap this long between ticks means that the client was suspended, and not that the hosts were silent. */
const SUSPENDED_MS = 2000;

export interface Surroundings {
  bus: Bus;
  settings: FleetSettings;
  discovery: Discovery;
  observer: Observer;
}

/** One request on its way: sent on each route, and followed until every host is final or missing. */
export class Exchange {
  private readonly tally: Tally;
  private readonly channels: Channel[];
  private readonly cleanups: (() => void)[] = [];
  private readonly done = Promise.withResolvers<void>();
  /** Shared subjects on which a stranger may yet answer. */
  private readonly unheard = new Set<Channel>();
  private readonly sentAt = performance.now();
  private readonly id: string | undefined;
  private askedAt = 0;
  private tickedAt = performance.now();
  private problem: Error | undefined;

  constructor(
    private readonly around: Surroundings,
    private readonly plan: Plan,
    private readonly order: Order,
    private readonly only: string[] | undefined,
  ) {
    this.tally = new Tally(around.observer);
    this.channels = openChannels(plan.routes, only, () => newInbox(around.bus, around.settings));
    this.id = ("id" in order.request && order.request.id) || undefined;
  }

  async run(signal?: AbortSignal): Promise<Report> {
    const { bus, discovery } = this.around;
    const abort = (): void => this.done.resolve();
    signal?.throwIfAborted();
    const timer = setInterval(() => this.tick(), TICK_MS);
    signal?.addEventListener("abort", abort);
    const onAnswer = (host: Announcement): void => this.onAnnouncement(host);
    discovery.onAnswer.add(onAnswer);
    this.cleanups.push(bus.observe((event) => this.onBusEvent(event)));
    try {
      this.send();
      this.endIfDone();
      await this.done.promise;
    } finally {
      clearInterval(timer);
      signal?.removeEventListener("abort", abort);
      discovery.onAnswer.delete(onAnswer);
      for (const cleanup of this.cleanups) cleanup();
    }
    const isOffline = (hostname: string): boolean => !discovery.hosts.has(hostname);
    if (!bus.connected && this.tally.report(this.id, undefined, isOffline).missing.length > 0) {
      this.problem ??= new BusProblem(
        "The connection to NATS was lost and did not come back.",
        "The hosts carry on with their jobs.",
      );
    }
    return this.tally.report(this.id, this.problem, isOffline);
  }

  private send(): void {
    const { bus } = this.around;
    this.tally.expect(
      this.channels.flatMap((channel) => [...channel.hostnames]),
      this.sentAt,
    );
    for (const [hostname, reason] of this.plan.unreachable) {
      if (this.only && !this.only.includes(hostname)) continue;
      this.tally.expect([hostname], this.sentAt);
      this.tally.giveUp(hostname, reason);
    }
    for (const channel of this.channels) {
      if (channel.hostnames.size === 0 && !channel.optional) this.unheard.add(channel);
      this.cleanups.push(bus.subscribe(channel.inbox, (delivery) => this.onDelivery(channel, delivery)));
      const addressed = {
        ...this.order.request,
        reply_to: channel.inbox,
        hosts: channel.filtered ? [...channel.hostnames] : undefined,
      };
      if (!bus.request(channel.subject, addressed)) {
        this.problem ??= new BusProblem("The connection to NATS was down when the request was due.", "Try again.");
        this.closeChannel(channel, "was not reached: the connection to NATS was down");
      }
    }
  }

  private onDelivery(channel: Channel, { subject, bytes, nobodyListens }: Delivery): void {
    const response = parseResponse(bytes);
    // A listener that is restarting is not there to be asked for its result, and will be again.
    if (nobodyListens && subject === channel.inbox)
      this.closeChannel(channel, `is not listening on ${channel.subject}`);
    // A base listener rejects the question for a result, which says nothing about its job.
    else if (response && (subject === channel.inbox || response.error !== "invalid_action")) {
      if (this.mayAnswer(channel, response.hostname)) {
        channel.hostnames.add(response.hostname);
        this.unheard.delete(channel);
        this.tally.hear(response, performance.now());
      }
    }
    this.endIfDone();
  }

  private mayAnswer(channel: Channel, hostname: string): boolean {
    if (channel.hostnames.has(hostname)) return true;
    return channel.shared && !this.channels.some((other) => other.hostnames.has(hostname));
  }

  private onAnnouncement({ hostname, deploy_subjects }: Announcement): void {
    for (const channel of this.channels) {
      if (!deploy_subjects.includes(channel.subject) || !this.mayAnswer(channel, hostname)) continue;
      channel.hostnames.add(hostname);
      this.tally.expect([hostname], performance.now());
    }
    if (
      this.around.discovery.contested.has(hostname) &&
      this.channels.some((channel) => channel.hostnames.has(hostname))
    ) {
      this.problem ??= contestedProblem(hostname);
    }
  }

  private onBusEvent(event: BusEvent): void {
    const { bus, observer } = this.around;
    if (event.type === "disconnected")
      observer({ type: "warning", message: `Lost the connection to NATS (${event.reason}); reconnecting.` });
    if (event.type === "connected") this.askForResults(0);
    if (event.type !== "denied") return;
    for (const channel of this.channels.filter(({ subject, inbox }) => [subject, inbox].includes(event.subject))) {
      if (!channel.optional) this.problem ??= deniedProblem(bus, event);
      this.closeChannel(channel, `was not reached: NATS denies this key ${channel.subject}`);
    }
    this.endIfDone();
  }

  private closeChannel(channel: Channel, reason: string, delivered: boolean = false): void {
    for (const hostname of channel.hostnames) this.tally.giveUp(hostname, reason);
    if (!this.unheard.delete(channel) || channel.hostnames.size > 0) return;
    const doubt = delivered
      ? " Something did receive the request: a listener that discovery misses may yet run it."
      : "";
    this.problem ??= new Problem(
      `Nobody is listening on ${channel.subject}.${doubt}`,
      "hd-deploy hosts lists the hosts that are, and their subjects.",
    );
  }

  private tick(): void {
    const { settings, discovery } = this.around;
    const now = performance.now();
    if (now - this.tickedAt > SUSPENDED_MS) for (const standing of this.tally.pending) standing.heardAt = now;
    this.tickedAt = now;
    // Half the wait, because discovery has already given them a whole one.
    const clock = {
      now,
      sentAt: this.sentAt,
      firstAnswerMs: settings.discoverTimeoutMs / 2,
      silenceMs: this.order.silenceMs ?? settings.silenceMs,
      extraMs: buildTimeoutOf(this.order.request),
    };
    for (const standing of this.tally.pending) {
      const reason = reasonToGiveUp(standing, discovery.hosts.get(standing.hostname), clock);
      if (reason) this.tally.giveUp(standing.hostname, reason);
    }
    if (now - this.sentAt >= clock.firstAnswerMs)
      for (const channel of this.unheard) this.closeChannel(channel, "did not answer", true);
    if (now - this.askedAt >= ASK_EVERY_MS) this.askForResults(Math.min(ASK_AFTER_MS, settings.silenceMs / 3));
    this.endIfDone();
  }

  private askForResults(silentForMs: number): void {
    const { bus, settings, discovery } = this.around;
    const now = performance.now();
    const silent = [...this.tally.pending].filter(
      (standing) =>
        now - standing.heardAt >= silentForMs && sendsHeartbeats(standing, discovery.hosts.get(standing.hostname)),
    );
    if (this.id === undefined || silent.length === 0) return;
    this.askedAt = now;
    const names = new Set(silent.map(({ hostname }) => hostname));
    for (const channel of this.channels) {
      const hosts = [...channel.hostnames].filter((hostname) => names.has(hostname));
      if (hosts.length > 0 && !channel.resultInbox) {
        channel.resultInbox = newInbox(bus, settings);
        this.cleanups.push(bus.subscribe(channel.resultInbox, (delivery) => this.onDelivery(channel, delivery)));
      }
      for (const batch of inBatches(hosts)) {
        const question: Query = { action: "result", job: this.id, reply_to: channel.resultInbox ?? "", hosts: batch };
        bus.request(channel.subject, question);
      }
    }
  }

  private endIfDone(): void {
    if (this.tally.pending.size === 0 && this.unheard.size === 0) this.done.resolve();
  }
}

export function contestedProblem(hostname: string): Problem {
  return new Problem(
    `Two hosts claim the name ${hostname}, so no answer under that name can be trusted.`,
    "Find the listener with the wrong --hostname. If there is none, a host is lying.",
  );
}
