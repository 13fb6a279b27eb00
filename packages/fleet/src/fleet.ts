import { Bus } from "@homelab-deploy/bus";
import { BusProblem, type FleetSettings, messageOf, type Query, TIERS, type Tier } from "@homelab-deploy/protocol";
import type { FleetContext } from "./context.ts";
import { newInbox } from "./exchange/inbox.ts";
import type { Observer } from "./exchange/report.ts";
import { Discovery } from "./hosts/discovery.ts";
import type { HostFacts } from "./hosts/host-facts.ts";
import { knownHosts } from "./hosts/known-hosts.ts";
import { type HostEntry, listHosts, memorableHosts } from "./hosts/list-hosts.ts";
import { Sightings, scopeOf } from "./hosts/sightings.ts";
import { Warnings } from "./hosts/warnings.ts";
import type { ReachHosts } from "./records/open-jobs.ts";
import { findRouting } from "./routing/find.ts";
import { checkSelection, type Selection } from "./routing/selection.ts";
import { tierSubject } from "./routing/subjects.ts";
import { Target } from "./routing/target.ts";

/** A client's connection to the hosts, for the length of one command. */
export class Fleet {
  /** The answers that were ignored. */
  readonly warnings: Warnings;

  private constructor(
    private readonly bus: Bus,
    private readonly settings: FleetSettings,
    private readonly known: Map<string, HostFacts>,
    private readonly observer: Observer,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.warnings = new Warnings(observer);
  }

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

  /** Each call connects, finds its hosts, does the work, and disconnects. */
  static reach(settings: FleetSettings, observer: Observer, signal: AbortSignal | undefined): ReachHosts {
    return (selection, work) => Fleet.use(settings, observer, signal, (fleet) => fleet.select(selection, work));
  }

  hosts(): Promise<HostEntry[]> {
    return this.discover((context) => listHosts(context, this.signal));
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
    return this.discover(async (context) =>
      work(new Target(context, selection, await findRouting(selection, context, this.signal), this.signal)),
    );
  }

  private async discover<T>(work: (context: FleetContext) => Promise<T>): Promise<T> {
    const { bus, settings, known, warnings, observer } = this;
    const discovery = new Discovery(bus, settings, known);
    const context = { bus, settings, known, discovery, notSigning: new Set<string>(), warnings, observer };
    try {
      const result = await work(context);
      if (settings.remembers) this.remember(context);
      return result;
    } finally {
      discovery.close();
    }
  }

  private remember(context: FleetContext): void {
    const sightings = new Sightings(this.settings.stateDir);
    try {
      sightings.record(scopeOf(this.settings), memorableHosts(context));
    } catch (error) {
      this.observer({
        type: "warning",
        message: `Cannot remember the hosts in ${sightings.file}: ${messageOf(error)}`,
      });
    }
  }
}

function unlessAborted(work: Promise<void>, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    signal?.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}
