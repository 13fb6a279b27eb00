import { type BusEvent, type Delivery, digestOf } from "@homelab-deploy/bus";
import {
  type Announcement,
  BusProblem,
  HEARTBEAT_MS,
  Problem,
  parseResponse,
  type Query,
  type Response,
} from "@homelab-deploy/protocol";
import type { FleetContext } from "../context.ts";
import type { Routing } from "../routing/routes.ts";
import { Answers } from "./answers.ts";
import { type Channel, inBatches, openChannels } from "./channels.ts";
import { reasonToGiveUp, sendsHeartbeats } from "./deadlines.ts";
import { deniedProblem, newInbox } from "./inbox.ts";
import { buildTimeoutOf, type Order } from "./orders.ts";
import type { Report } from "./report.ts";
import { type Presence, Tally } from "./tally.ts";

const TICK_MS = 50;
/** A tick looks at every host, so a large fleet gets fewer of them. */
const HOSTS_PER_TICK_MS = 40;
/** A host that has missed a heartbeat is asked for its result, in case that was lost. */
const ASK_AFTER_MS = HEARTBEAT_MS + 1000;
const ASK_EVERY_MS = 2000;
/** Thousands of answers take a while, and asking again meanwhile would only delay them. */
const ANSWER_MS_PER_HOST = 1;
/** Every host on a subject receives every question. Past this many, one question to all of them costs less. */
const MAX_QUESTIONS = 4;
/** A gap this long between ticks means that the client was suspended, and not that the hosts were silent. */
const SUSPENDED_MS = 2000;

/** One request on its way: sent on each route, and followed until every host is final or missing. */
export class Exchange {
  private readonly tally: Tally;
  private readonly channels: Channel[];
  private readonly answers: Answers;
  private readonly cleanups: (() => void)[] = [];
  private readonly done = Promise.withResolvers<void>();
  /** Shared subjects on which a stranger may yet answer. */
  private readonly unheard = new Set<Channel>();
  private readonly sentAt = performance.now();
  private readonly id: string | undefined;
  /** The hosts whose results were asked for. */
  private readonly askedFor = new Set<string>();
  private askAgainAt = 0;
  /** How many of the awaited hosts had said nothing at the last look. */
  private unanswered = 0;
  private tickedAt = performance.now();
  private problem: Error | undefined;

  constructor(
    private readonly context: FleetContext,
    private readonly routing: Routing,
    private readonly order: Order,
    private readonly only: string[] | undefined,
  ) {
    this.tally = new Tally(context.observer);
    this.channels = openChannels(routing.routes, only, () => newInbox(context.bus, context.settings));
    this.answers = new Answers(context, this.channels, routing.unreachable, this.tally);
    this.id = ("id" in order.request && order.request.id) || undefined;
  }

  async run(signal?: AbortSignal): Promise<Report> {
    const { bus, discovery } = this.context;
    const abort = (): void => this.done.resolve();
    signal?.throwIfAborted();
    const count = this.channels.reduce((sum, { hostnames }) => sum + hostnames.size, 0);
    const timer = setInterval(() => this.tick(), Math.max(TICK_MS, count / HOSTS_PER_TICK_MS));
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
      this.answers.close();
      for (const cleanup of this.cleanups) cleanup();
    }
    this.problem ??= this.answers.problem;
    const presence: Presence = {
      isOffline: (name) => !discovery.claims.announcementOf(name) && !discovery.claims.refusalOf(name),
      mayBeAway: (name) =>
        Boolean(this.context.settings.inventory[name]?.optional) && !this.routing.unreachable.has(name),
    };
    if (!bus.connected && this.tally.report(this.id, undefined, presence).missing.length > 0) {
      this.problem ??= new BusProblem(
        "The connection to NATS was lost and did not come back.",
        "The hosts carry on with their jobs.",
      );
    }
    return this.tally.report(this.id, this.problem, presence);
  }

  private send(): void {
    const { bus } = this.context;
    this.tally.expect(
      this.channels.flatMap((channel) => [...channel.hostnames]),
      this.sentAt,
    );
    for (const [hostname, reason] of this.routing.unreachable) {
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
      this.answers.asked.add(digestOf(addressed));
      if (!bus.request(channel.subject, addressed)) {
        this.problem ??= new BusProblem("The connection to NATS was down when the request was due.", "Try again.");
        this.closeChannel(channel, "was not reached: the connection to NATS was down");
      }
    }
  }

  private onDelivery(channel: Channel, delivery: Delivery): void {
    const { subject, bytes, nobodyListens } = delivery;
    const response = parseResponse(bytes);
    // A listener that is restarting is not there to be asked for its result, and will be again.
    if (nobodyListens && subject === channel.inbox)
      this.closeChannel(channel, `is not listening on ${channel.subject}`);
    else if (response && (subject === channel.inbox || this.tellsOfJob(response))) {
      this.unheard.delete(channel);
      this.answers.take(channel, response, delivery);
    }
    this.endIfDone();
  }

  /**
   * A question for results is also answered by a base listener, which rejects it, and by hosts that it was not meant for.
   * A host that lacks the job may take its id as short for another.
   */
  private tellsOfJob({ hostname, error, id = this.id }: Response): boolean {
    return error !== "invalid_action" && this.askedFor.has(hostname) && id === this.id;
  }

  private onAnnouncement({ hostname, deploy_subjects }: Announcement): void {
    for (const channel of this.channels) {
      const listens = channel.shared && deploy_subjects.includes(channel.subject);
      // A claim that no roll call has checked puts nobody on a subject of prod.
      const counts = channel.tier !== "prod" || this.context.discovery.claims.isVouchedFor(hostname);
      if (listens && counts && this.answers.admit(channel, hostname)) this.tally.expect([hostname], performance.now());
      if (channel.hostnames.has(hostname)) this.answers.checkName(channel, hostname);
    }
  }

  private onBusEvent(event: BusEvent): void {
    const { bus, observer } = this.context;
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
    const { settings, discovery } = this.context;
    const now = performance.now();
    if (now - this.tickedAt > SUSPENDED_MS) for (const entry of this.tally.pending) entry.heardAt = now;
    this.tickedAt = now;
    // Half the wait, because discovery has already given them a whole one.
    const clock = {
      now,
      sentAt: this.sentAt,
      firstAnswerMs: settings.discoverTimeoutMs / 2,
      silenceMs: this.order.silenceMs ?? settings.silenceMs,
      extraMs: buildTimeoutOf(this.order.request),
    };
    for (const entry of this.tally.pending) {
      const reason = reasonToGiveUp(entry, discovery.claims.announcementOf(entry.hostname), clock);
      if (reason) this.tally.giveUp(entry.hostname, reason);
    }
    if (now - this.sentAt >= clock.firstAnswerMs)
      for (const channel of this.unheard) this.closeChannel(channel, "did not answer", true);
    if (now >= this.askAgainAt) this.askForResults(Math.min(ASK_AFTER_MS, settings.silenceMs / 3));
    this.endIfDone();
  }

  private askForResults(silentForMs: number): void {
    const { bus, settings, discovery } = this.context;
    const now = performance.now();
    const pending = [...this.tally.pending];
    const unanswered = pending.filter(({ response }) => !response).length;
    // While first answers are still coming in, the other hosts are more likely slow than cut off.
    // They are still asked in good time before they are given up on.
    const stillComing = silentForMs > 0 && unanswered < this.unanswered && now - this.sentAt < settings.silenceMs / 2;
    this.unanswered = unanswered;
    const silent = pending.filter(
      (entry) =>
        (entry.response || !stillComing) &&
        now - entry.heardAt >= silentForMs &&
        sendsHeartbeats(entry, discovery.claims.announcementOf(entry.hostname)),
    );
    if (this.id === undefined || silent.length === 0) return;
    this.askAgainAt =
      now + Math.max(ASK_EVERY_MS, Math.min(silent.length * ANSWER_MS_PER_HOST, settings.silenceMs / 3));
    const names = new Set(silent.map(({ hostname }) => hostname));
    for (const channel of this.channels) {
      const hosts = [...channel.hostnames].filter((hostname) => names.has(hostname));
      if (hosts.length > 0 && !channel.resultInbox) {
        channel.resultInbox = newInbox(bus, settings);
        this.cleanups.push(bus.subscribe(channel.resultInbox, (delivery) => this.onDelivery(channel, delivery)));
      }
      for (const hostname of hosts) this.askedFor.add(hostname);
      const batches = inBatches(hosts);
      for (const batch of batches.length > MAX_QUESTIONS ? [undefined] : batches) {
        const question: Query = { action: "result", job: this.id, reply_to: channel.resultInbox ?? "", hosts: batch };
        this.answers.askedAgain.add(digestOf(question));
        bus.request(channel.subject, question);
      }
    }
  }

  private endIfDone(): void {
    if (this.tally.pending.size === 0 && this.unheard.size === 0) this.done.resolve();
  }
}
