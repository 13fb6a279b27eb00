import { Bus } from "@homelab-deploy/bus";
import {
  type Announcement,
  BusProblem,
  type FleetSettings,
  messageOf,
  type Query,
  TIERS,
  type Tier,
} from "@homelab-deploy/protocol";
import { byName } from "./by-name.ts";
import { Discovery } from "./discovery.ts";
import { contestedProblem } from "./exchange.ts";
import { newInbox } from "./inbox.ts";
import { factsOf, type HostFacts, knownHosts } from "./known-hosts.ts";
import type { Observer } from "./report.ts";
import { describeTierChange, type Plan, planRoutes, tierSubject, whyUnreachable } from "./routes.ts";
import { checkSelection, isExcluded, isGlob, isOpenEnded, isReached, type Selection } from "./selection.ts";
import { type Scope, Sightings } from "./sightings.ts";
import { Target } from "./target.ts";

/** A host that has answered discovery, or should have. */
export interface HostEntry extends HostFacts {
  announcement: Announcement | undefined;
  /** Why this host's word cannot be trusted. */
  conflict: string | undefined;
  /** Why this client cannot address it. */
  unreachable: string | undefined;
  clockAheadMs: number | undefined;
}

/** A client's dealings with the hosts, for the length of one command. */
export class Fleet {
  private constructor(
    private readonly bus: Bus,
    private readonly settings: FleetSettings,
    private readonly known: Map<string, HostFacts>,
    private readonly observer: Observer,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Connects, does the work, and disconnects. */
  static async use<T>(
    settings: FleetSettings,
    observer: Observer,
    signal: AbortSignal | undefined,
    work: (fleet: Fleet) => Promise<T>,
  ): Promise<T> {
    const known = knownHosts(
      settings.inventory,
      new Sightings(settings.stateDir).list(scopeOf(settings)),
      settings.templates,
    );
    const bus = new Bus(settings.bus);
    try {
      await unlessAborted(bus.connect(), signal);
      return await work(new Fleet(bus, settings, known, observer, signal));
    } finally {
      bus.close();
    }
  }

  async hosts(): Promise<HostEntry[]> {
    const discovery = new Discovery(this.bus, this.settings);
    await discovery.settle([...this.known.keys()], true, this.signal).finally(() => discovery.close());
    this.remember(discovery);
    const names = [...new Set([...discovery.hosts.keys(), ...this.known.keys()])].sort(byName);
    return names.flatMap((hostname) => {
      const announcement = discovery.hosts.get(hostname);
      const facts = announcement ? factsOf(announcement) : this.known.get(hostname);
      if (!facts) return [];
      const [conflict, unreachable] = [
        this.conflictOf(facts, discovery),
        whyUnreachable(facts, this.settings.templates),
      ];
      return { ...facts, announcement, conflict, unreachable, clockAheadMs: discovery.clocksAhead.get(hostname) };
    });
  }

  get server(): string {
    return this.bus.server;
  }

  /** NATS tells a key its rights only by refusing it, so this sends each tier a request that no host answers. */
  async permittedTiers(): Promise<Tier[]> {
    const denied = new Set<string>();
    const stop = this.bus.observe((event) => event.type === "denied" && denied.add(event.subject));
    const probe: Query = { action: "check", hosts: [], reply_to: newInbox(this.bus, this.settings) };
    const probes = TIERS.map((tier) => ({ tier, subject: tierSubject(tier, this.settings.templates) }));
    for (const { subject } of probes) if (subject) this.bus.request(subject, probe);
    const confirmed = await this.bus.flush().finally(stop);
    if (!confirmed) throw new BusProblem("The connection to NATS was lost.", "Try again.");
    return probes.filter(({ subject }) => subject && !denied.has(subject)).map(({ tier }) => tier);
  }

  /** Finds the selected hosts, for as long as the work takes. */
  async select<T>(selection: Selection, work: (target: Target) => Promise<T>): Promise<T> {
    checkSelection(selection);
    const { bus, settings, observer } = this;
    const discovery = new Discovery(bus, settings);
    try {
      const plan = await this.route(selection, discovery);
      const result = await work(
        new Target({ bus, settings, discovery, observer }, selection, plan, this.known, this.signal),
      );
      this.remember(discovery);
      return result;
    } finally {
      discovery.close();
    }
  }

  private async route(selection: Selection, discovery: Discovery): Promise<Plan> {
    const reached = [...this.known.values()].filter(
      (host) => isReached(selection, host) && !isExcluded(selection, host.hostname),
    );
    const expected = [
      ...reached.map((host) => host.hostname),
      ...selection.patterns.filter((pattern) => !isGlob(pattern)),
    ];
    await discovery.settle(expected, reached.length === 0 || isOpenEnded(selection), this.signal);

    const present = new Map([...discovery.hosts].map(([hostname, host]) => [hostname, factsOf(host)]));
    const named = [
      ...expected,
      ...[...present.values()].filter((host) => isReached(selection, host)).map((host) => host.hostname),
    ];
    const contested = named.find((hostname) => discovery.contested.has(hostname));
    if (contested) throw contestedProblem(contested);
    return planRoutes(selection, {
      present,
      known: this.known,
      inventory: this.settings.inventory,
      templates: this.settings.templates,
    });
  }

  private conflictOf({ hostname, tier }: HostFacts, discovery: Discovery): string | undefined {
    if (discovery.contested.has(hostname)) return contestedProblem(hostname).message;
    const earlier = this.known.get(hostname);
    return earlier && earlier.tier !== tier ? describeTierChange(hostname, tier, earlier).join("\n") : undefined;
  }

  private remember(discovery: Discovery): void {
    if (!this.settings.remembers) return;
    const sightings = new Sightings(this.settings.stateDir);
    const trusted = [...discovery.hosts.values()].filter((host) => !this.conflictOf(factsOf(host), discovery));
    try {
      sightings.record(scopeOf(this.settings), trusted);
    } catch (error) {
      this.observer({
        type: "warning",
        message: `Cannot remember the hosts in ${sightings.file}: ${messageOf(error)}`,
      });
    }
  }
}

function scopeOf({ discoverSubject, bus }: FleetSettings): Scope {
  return { fleet: discoverSubject, servers: bus.servers };
}

function unlessAborted(work: Promise<void>, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    signal?.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}
