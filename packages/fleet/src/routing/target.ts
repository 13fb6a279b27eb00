import {
  type Announcement,
  DEPLOY_ACTIONS,
  type Feature,
  type FleetSettings,
  type Response,
  supports,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import type { FleetContext } from "../context.ts";
import { Exchange } from "../exchange/exchange.ts";
import type { Order } from "../exchange/orders.ts";
import type { Observer, Report } from "../exchange/report.ts";
import { byName } from "../hosts/by-name.ts";
import { factsOf, type HostFacts } from "../hosts/host-facts.ts";
import { explainDenial } from "./mistakes.ts";
import { type Route, type Routing, routesTo } from "./routes.ts";
import { expectationOf, isReached, NO_SELECTION, type Selection } from "./selection.ts";
import { subjectFor, tierOfSubject } from "./subjects.ts";

export interface Sending {
  /** Only these hosts. They are still reached on the subjects that the selection gave, so no host can add one. */
  only?: string[] | undefined;
  observer?: Observer | undefined;
  /** For clearing up, which also has to happen after Ctrl-C. */
  evenIfAborted?: boolean;
}

/** The hosts that a selection has chosen, ready for one request or many. */
export class Target {
  private readonly routes = new Map<string, Route>();
  readonly hasInventory: boolean;

  constructor(
    private readonly context: FleetContext,
    private readonly selection: Selection,
    private readonly routing: Routing,
    readonly signal: AbortSignal | undefined,
  ) {
    this.hasInventory = Object.keys(context.settings.inventory).length > 0;
    for (const route of routing.routes)
      for (const name of route.hostnames) if (route.tier || !this.routes.has(name)) this.routes.set(name, route);
  }

  /** The same hosts, for work that another signal can end too. */
  until(signal: AbortSignal): Target {
    const either = this.signal ? AbortSignal.any([this.signal, signal]) : signal;
    return new Target(this.context, this.selection, this.routing, either);
  }

  /** A target of other hosts, each on its own subject. Those that have not answered discovery are left out. */
  beside(hosts: HostFacts[]): Target {
    const { templates } = this.settings;
    const earlier = new Map(
      hosts.flatMap((host) => {
        const subject = this.announcementOf(host.hostname) && subjectFor(host, "host", templates);
        return subject ? [[host.hostname, subject]] : [];
      }),
    );
    const routing = { routes: routesTo(earlier, templates), unreachable: new Map() };
    return new Target(this.context, { ...NO_SELECTION, earlier }, routing, this.signal);
  }

  /** A target of one host on its own subject. For a host without one, this target, whose subjects others hear too. */
  alone(hostname: string): Target {
    const facts = this.factsOf(hostname);
    const own = facts && this.beside([facts]);
    return own && facts.subjects.includes(own.subjectOf(hostname) ?? "") ? own : this;
  }

  get maxPayload(): number {
    return this.context.bus.maxPayload;
  }

  get settings(): FleetSettings {
    return this.context.settings;
  }

  /** The key that requests are signed with. */
  get publicKey(): string {
    return this.context.bus.publicKey;
  }

  /** Every host of the inventory or of an earlier sighting, chosen or not. */
  get knownHosts(): HostFacts[] {
    return [...this.context.known.values()];
  }

  /** Every host that is expected to answer. */
  get hostnames(): string[] {
    const routed = this.routing.routes.flatMap((route) => [...route.hostnames]);
    return [...new Set([...routed, ...this.routing.unreachable.keys()])].sort(byName);
  }

  /** The tiers that the user has named by their subjects. */
  get tiersOfSubjects(): Tier[] {
    return this.selection.subjects.flatMap((subject) => tierOfSubject(subject, this.context.settings.templates) ?? []);
  }

  get observer(): Observer {
    return this.context.observer;
  }

  /** Whether a subject also reaches hosts that are to be left out. */
  get needsFilter(): boolean {
    return this.selection.subjects.length > 0 && Boolean(this.selection.exclude?.length);
  }

  whyUnreachable(hostname: string): string | undefined {
    return this.routing.unreachable.get(hostname);
  }

  announcementOf(hostname: string): Announcement | undefined {
    return this.context.discovery.claims.announcementOf(hostname);
  }

  /** The subject and the inventory decide a host's tier, role and labels. Its announcement only fills in the rest. */
  factsOf(hostname: string): HostFacts | undefined {
    const [announcement, known] = [this.announcementOf(hostname), this.context.known.get(hostname)];
    const facts = announcement ? factsOf(announcement) : known;
    if (!facts) return undefined;
    const listed = known?.source === "inventory" ? this.context.settings.inventory[hostname] : undefined;
    return {
      ...facts,
      tier: this.routeOf(hostname)?.tier ?? known?.tier ?? facts.tier,
      role: listed?.role ?? facts.role,
      labels: { ...facts.labels, ...listed?.labels },
    };
  }

  /** Whether the host is selected only by what it says of itself, and not by name or by the inventory. */
  isSelfChosen(hostname: string): boolean {
    const { settings, known } = this.context;
    const facts = known.get(hostname);
    if (this.selection.patterns.includes(hostname)) return false;
    const { role = null, labels = {} } = settings.inventory[hostname] ?? {};
    return facts?.source !== "inventory" || !isReached(this.selection, { ...facts, role, labels });
  }

  isOptional(hostname: string): boolean {
    return Boolean(this.settings.inventory[hostname]?.optional);
  }

  subjectOf(hostname: string): string | undefined {
    return this.routeOf(hostname)?.subject;
  }

  isRefused(hostname: string): boolean {
    return this.context.discovery.claims.refusalOf(hostname) !== undefined;
  }

  /** The answers that were ignored so far. */
  warnings(): string[] {
    const { warnings, discovery } = this.context;
    for (const { hostnames } of this.routing.routes)
      for (const hostname of hostnames) warnings.add(hostname, discovery.claims.ignoredOf(hostname));
    return warnings.all;
  }

  /** Sends a request and follows it to the end. */
  async send(order: Order, sending: Sending = {}): Promise<Report> {
    // The subjects of an earlier request may reach more hosts than are meant now.
    const { only = this.selection.earlier && this.hostnames, observer = this.observer, evenIfAborted } = sending;
    this.requireFeatures(order.needs, only);
    const request = { ...order.request, expect: expectationOf(this.selection) };
    const report = await new Exchange({ ...this.context, observer }, this.routing, { ...order, request }, only).run(
      evenIfAborted ? undefined : this.signal,
    );
    const hosts = report.problem ? [...this.knownHosts, ...this.context.discovery.hosts.map(factsOf)] : [];
    return {
      ...report,
      problem: explainDenial(report.problem, hosts, this.settings.templates),
      hosts: report.hosts.map((response) => explainAge(response, request.action)),
      warnings: this.warnings(),
    };
  }

  /** A host that discovery did not place joins a shared route when it answers there. */
  private routeOf(hostname: string): Route | undefined {
    const route = this.routes.get(hostname);
    return route?.hostnames.has(hostname)
      ? route
      : this.routing.routes.find(({ hostnames }) => hostnames.has(hostname));
  }

  /** A host ignores fields that it does not know, so the client has to refuse for it. */
  requireFeatures(needs: Order["needs"], hostnames: string[] = this.hostnames): void {
    for (const [feature, option] of Object.entries(needs)) {
      const old = hostnames.filter(
        (name) => this.announcementOf(name) && !supports(this.announcementOf(name), feature as Feature),
      );
      if (old.length === 0) continue;
      throw new UsageProblem(
        `The listener on ${old.join(", ")} ${feature === "reboot" ? "does not offer" : "is too old for"} ${option}. Nothing was started.`,
        feature === "reboot"
          ? "Upgrade it. Under --system-root it also needs a --reboot-command."
          : "Upgrade it, or do without.",
      );
    }
  }
}

function explainAge(response: Response, action: string): Response {
  if (response.error !== "invalid_action" || DEPLOY_ACTIONS.some((each) => each === action)) return response;
  return { ...response, message: `Its listener is too old for "${action}".\nDeploy a newer one to it.` };
}
