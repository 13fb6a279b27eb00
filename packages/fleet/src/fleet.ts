import { Bus } from "@homelab-deploy/bus";
import {
  type Announcement,
  type Feature,
  type FleetSettings,
  messageOf,
  supports,
  UsageProblem,
} from "@homelab-deploy/protocol";
import type { Order } from "./deploy-request.ts";
import { Discovery } from "./discovery.ts";
import { contestedProblem, Exchange } from "./exchange.ts";
import { factsOf, type HostFacts, knownHosts } from "./known-hosts.ts";
import type { Observer, Report } from "./report.ts";
import { describeTierChange, planRoutes, type Route } from "./routes.ts";
import { checkSelection, isGlob, isOpenEnded, isReached, type Selection } from "./selection.ts";
import { type Scope, Sightings } from "./sightings.ts";
import { byName } from "./tally.ts";

/** A host that has answered discovery, or should have. */
export interface HostEntry extends HostFacts {
  announcement: Announcement | undefined;
  /** Why this host's word cannot be trusted. */
  conflict: string | undefined;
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
      await bus.connect();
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
      return facts ? { ...facts, announcement, conflict: this.conflictOf(facts, discovery) } : [];
    });
  }

  /** Sends a request to the selected hosts and follows it to the end. */
  async send(selection: Selection, order: Order): Promise<Report> {
    checkSelection(selection);
    const { bus, settings, observer } = this;
    const discovery = new Discovery(bus, settings);
    try {
      const routes = await this.route(selection, discovery);
      checkFeatures(routes, order, discovery);
      const report = await new Exchange({ bus, settings, discovery, observer }, routes, order.request).run(this.signal);
      this.remember(discovery);
      return report;
    } finally {
      discovery.close();
    }
  }

  private async route(selection: Selection, discovery: Discovery): Promise<Route[]> {
    const reached = [...this.known.values()].filter((host) => isReached(selection, host));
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
    return planRoutes(selection, { present, known: this.known, templates: this.settings.templates });
  }

  private conflictOf({ hostname, tier }: HostFacts, discovery: Discovery): string | undefined {
    if (discovery.contested.has(hostname)) return contestedProblem(hostname).message;
    const earlier = this.known.get(hostname);
    return earlier && earlier.tier !== tier ? describeTierChange(hostname, tier, earlier).join("\n") : undefined;
  }

  private remember(discovery: Discovery): void {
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

/** A host ignores fields that it does not know, so the client has to refuse for it. */
function checkFeatures(routes: Route[], { needs }: Order, discovery: Discovery): void {
  const hosts = routes.flatMap((route) =>
    [...route.hostnames].flatMap((hostname) => discovery.hosts.get(hostname) ?? []),
  );
  for (const [feature, option] of Object.entries(needs)) {
    const old = hosts.filter((host) => !supports(host, feature as Feature)).map((host) => host.hostname);
    if (old.length === 0) continue;
    throw new UsageProblem(
      `The listener on ${old.join(", ")} is too old for ${option}. Nothing was started.`,
      "Upgrade it, or do without.",
    );
  }
}
