import type { Bus } from "@homelab-deploy/bus";
import {
  type Announcement,
  BusProblem,
  type FleetSettings,
  MAX_HOSTS,
  parseAnnouncement,
} from "@homelab-deploy/protocol";
import { deniedProblem, newInbox } from "./inbox.ts";

/** Hosts answer at about the same time, so a silence this long means that they all have. */
const QUIET_MS = 300;

/** One call for hosts. It keeps listening after the wait, because a slow host counts too. */
export class Discovery {
  readonly hosts = new Map<string, Announcement>();
  /** Names that more than one listener has claimed. */
  readonly contested = new Set<string>();
  /** How far each host's clock is ahead of ours. */
  readonly clocksAhead = new Map<string, number>();
  /** Called for each answer. */
  readonly onAnswer = new Set<(host: Announcement) => void>();
  private onChange: () => void = () => {};
  private readonly askedAt = performance.now();
  private answeredAt: number | undefined;
  private nobodyListens = false;
  private problem: BusProblem | undefined;
  private readonly cleanups: (() => void)[];

  constructor(
    bus: Bus,
    private readonly settings: FleetSettings,
  ) {
    const inbox = newInbox(bus, settings);
    this.cleanups = [
      bus.subscribe(inbox, ({ bytes, nobodyListens }) => {
        this.nobodyListens ||= nobodyListens;
        this.take(parseAnnouncement(bytes));
        this.onChange();
      }),
      bus.observe((event) => {
        if (event.type === "denied" && [inbox, settings.discoverSubject].includes(event.subject))
          this.problem ??= deniedProblem(bus, event);
        if (event.type === "disconnected")
          this.problem ??= new BusProblem(`The connection to NATS was lost: ${event.reason}.`, "Try again.");
        this.onChange();
      }),
    ];
    if (!bus.request(settings.discoverSubject, { reply_to: inbox }))
      this.problem = new BusProblem("The connection to NATS is down.", "Try again.");
  }

  /** Waits for the expected hosts, and with `forStrangers` for the others to fall quiet too. */
  async settle(expected: string[], forStrangers: boolean, signal?: AbortSignal): Promise<void> {
    const deadline = this.askedAt + this.settings.discoverTimeoutMs;
    // Whoever allows hosts a long time has a network on which they also answer far apart.
    const quietMs = Math.max(QUIET_MS, this.settings.discoverTimeoutMs / 10);
    const awaited = [...expected];
    for (;;) {
      signal?.throwIfAborted();
      if (this.problem) throw this.problem;
      while (this.hosts.has(awaited.at(-1) ?? "")) awaited.pop();
      const quietAt = this.answeredAt === undefined ? deadline : this.answeredAt + (forStrangers ? quietMs : 0);
      const remaining = (awaited.length > 0 ? deadline : Math.min(deadline, quietAt)) - performance.now();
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

  private take(host: Announcement | undefined): void {
    if (!host || this.hosts.size >= MAX_HOSTS) return;
    if (this.hosts.has(host.hostname)) this.contested.add(host.hostname);
    else this.hosts.set(host.hostname, host);
    if (host.time !== undefined) this.clocksAhead.set(host.hostname, host.time - Date.now());
    this.answeredAt = performance.now();
    for (const notify of this.onAnswer) notify(host);
  }
}
