import { type Bus, type Delivery, digestOf } from "@homelab-deploy/bus";
import { type Announcement, BusProblem, type FleetSettings, parseAnnouncement } from "@homelab-deploy/protocol";
import { deniedProblem, newInbox } from "../exchange/inbox.ts";
import { tierOfSubject } from "../routing/subjects.ts";
import { Claims } from "./claims.ts";
import type { HostFacts } from "./host-facts.ts";
import { checkProof, keyOf } from "./proof.ts";

/** Hosts answer at about the same time, so a silence this long means that they all have. */
const QUIET_MS = 300;

export function quietMsOf({ discoverTimeoutMs }: FleetSettings): number {
  // A long --discover-timeout suggests a slow network, where answers also arrive further apart.
  return Math.max(QUIET_MS, discoverTimeoutMs / 10);
}

/** One discovery request and its answers. It keeps listening after the wait, because a slow host counts too. */
export class Discovery {
  readonly claims: Claims;
  /** Called for each answer that counts. */
  readonly onAnswer = new Set<(host: Announcement) => void>();
  private onChange: () => void = () => {};
  private readonly askedAt = performance.now();
  private readonly asked: Set<string>;
  /** The signatures that have proven a claim. A copy of one is no second host. */
  private readonly seen = new Set<string | undefined>();
  private answeredAt: number | undefined;
  private settled = false;
  private nobodyListens = false;
  private problem: BusProblem | undefined;
  private readonly cleanups: (() => void)[];

  constructor(
    bus: Bus,
    private readonly settings: FleetSettings,
    private readonly known: Map<string, HostFacts>,
  ) {
    const request = { reply_to: newInbox(bus, settings) };
    this.claims = new Claims((hostname) => known.has(hostname));
    this.asked = new Set([digestOf(request)]);
    this.cleanups = [
      bus.subscribe(request.reply_to, (delivery) => {
        this.nobodyListens ||= delivery.nobodyListens;
        this.take(delivery);
        this.onChange();
      }),
      bus.observe((event) => {
        if (event.type === "denied" && [request.reply_to, settings.discoverSubject].includes(event.subject))
          this.problem ??= deniedProblem(bus, event);
        if (event.type === "disconnected")
          this.problem ??= new BusProblem(`The connection to NATS was lost: ${event.reason}.`, "Try again.");
        this.onChange();
      }),
    ];
    if (!bus.request(settings.discoverSubject, request))
      this.problem = new BusProblem("The connection to NATS is down.", "Try again.");
  }

  /** The hosts whose announcements count. */
  get hosts(): Announcement[] {
    return this.claims.names.flatMap((hostname) => this.claims.announcementOf(hostname) ?? []);
  }

  /** Waits for the expected hosts. With `forUnknownHosts` it also waits until no more answers arrive. */
  async settle(expected: string[], forUnknownHosts: boolean, signal?: AbortSignal): Promise<void> {
    const { claims, settings } = this;
    const deadline = this.askedAt + settings.discoverTimeoutMs;
    // An unsigned answer under a name with a key may only have been quicker than the signed one.
    const mayBeBeaten = (name: string): boolean => !claims.claimOf(name)?.proven && keyOf(name, settings) !== undefined;
    const awaited = [...expected];
    for (;;) {
      signal?.throwIfAborted();
      if (this.problem) throw this.problem;
      while (claims.announcementOf(awaited.at(-1) ?? "")) awaited.pop();
      const quietMs = awaited.length === 0 && (forUnknownHosts || expected.some(mayBeBeaten)) ? quietMsOf(settings) : 0;
      const quietAt = this.answeredAt === undefined ? deadline : this.answeredAt + quietMs;
      const remaining = (awaited.length > 0 ? deadline : Math.min(deadline, quietAt)) - performance.now();
      this.settled ||= remaining <= 0 || this.nobodyListens;
      if (remaining <= 0 || this.nobodyListens) return;
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, Math.min(remaining, QUIET_MS));
        this.onChange = () => {
          clearTimeout(timer);
          resolve();
        };
      });
    }
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
  }

  private take(delivery: Delivery): void {
    const announcement = parseAnnouncement(delivery.bytes);
    if (!announcement) return;
    const { hostname, time } = announcement;
    const proof = checkProof(hostname, delivery, this.asked, this.settings);
    if (proof.proven && this.seen.has(delivery.signature?.value)) return;
    if (proof.proven) this.seen.add(delivery.signature?.value);

    const clockAheadMs = time === undefined ? undefined : time - Date.now();
    const aboutProd = this.isAboutProd(announcement);
    const backed = proof.proven && (!aboutProd || this.known.get(hostname)?.tier === "prod");
    // A claim about prod that comes after the wait has missed `confirmClaims`, so it is held until the host proves it.
    this.claims.add({ announcement, clockAheadMs, backed, ...proof }, this.settled && aboutProd);
    this.answeredAt = performance.now();
    const counted = this.claims.announcementOf(hostname);
    if (counted) for (const notify of this.onAnswer) notify(counted);
  }

  private isAboutProd({ hostname, tier, deploy_subjects }: Announcement): boolean {
    const isOfProd = (subject: string): boolean =>
      subject.includes("prod") && tierOfSubject(subject, this.settings.templates) === "prod";
    return tier === "prod" || this.known.get(hostname)?.tier === "prod" || deploy_subjects.some(isOfProd);
  }
}
