import {
  type Announcement,
  DEPLOY_ACTIONS,
  type Feature,
  type Response,
  supports,
  type Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { Exchange } from "../exchange/exchange.ts";
import type { Order } from "../exchange/orders.ts";
import type { Observer, Report } from "../exchange/report.ts";
import type { Surroundings } from "../exchange/surroundings.ts";
import { byName } from "../hosts/by-name.ts";
import { factsOf, type HostFacts } from "../hosts/known-hosts.ts";
import type { Routing } from "./routes.ts";
import { expectationOf, isReached, type Selection } from "./selection.ts";
import { tierOfSubject } from "./subjects.ts";

export interface Sending {
  /** Only these hosts. They are still reached on the subjects that the selection gave, so no host can add one. */
  only?: string[];
  observer?: Observer;
  /** For clearing up, which also has to happen after Ctrl-C. */
  evenIfAborted?: boolean;
}

/** The hosts that a selection has chosen, ready for one request or many. */
export class Target {
  /** By hostname, the tier of the subject on which it is reached. */
  private readonly tiers = new Map<string, Tier>();
  readonly hasInventory: boolean;

  constructor(
    private readonly around: Surroundings,
    private readonly selection: Selection,
    private readonly routing: Routing,
    readonly signal: AbortSignal | undefined,
  ) {
    this.hasInventory = Object.keys(around.settings.inventory).length > 0;
    for (const { tier, hostnames } of routing.routes)
      if (tier) for (const name of hostnames) this.tiers.set(name, tier);
  }

  /** Every host that is expected to answer. */
  get hostnames(): string[] {
    const routed = this.routing.routes.flatMap((route) => [...route.hostnames]);
    return [...new Set([...routed, ...this.routing.unreachable.keys()])].sort(byName);
  }

  /** The tiers that the user has named by their subjects. */
  get tiersOfSubjects(): Tier[] {
    return this.selection.subjects.flatMap((subject) => tierOfSubject(subject, this.around.settings.templates) ?? []);
  }

  get observer(): Observer {
    return this.around.observer;
  }

  /** Whether a subject also reaches hosts that are to be left out. */
  get needsFilter(): boolean {
    return this.selection.subjects.length > 0 && Boolean(this.selection.exclude?.length);
  }

  whyUnreachable(hostname: string): string | undefined {
    return this.routing.unreachable.get(hostname);
  }

  announcementOf(hostname: string): Announcement | undefined {
    return this.around.discovery.claims.announcementOf(hostname);
  }

  /** A host's own word fills in only what its subject and the inventory leave open. */
  factsOf(hostname: string): HostFacts | undefined {
    const [announcement, known] = [this.announcementOf(hostname), this.around.known.get(hostname)];
    const facts = announcement ? factsOf(announcement) : known;
    if (!facts) return undefined;
    const listed = known?.source === "inventory" ? this.around.settings.inventory[hostname] : undefined;
    return {
      ...facts,
      tier: this.tierOf(hostname) ?? known?.tier ?? facts.tier,
      role: listed?.role ?? facts.role,
      labels: { ...facts.labels, ...listed?.labels },
    };
  }

  /** Whether only the host's own word has put it among the chosen. */
  isSelfChosen(hostname: string): boolean {
    const { settings, known } = this.around;
    const facts = known.get(hostname);
    if (this.selection.patterns.includes(hostname)) return false;
    const { role = null, labels = {} } = settings.inventory[hostname] ?? {};
    return facts?.source !== "inventory" || !isReached(this.selection, { ...facts, role, labels });
  }

  isRefused(hostname: string): boolean {
    return this.around.discovery.claims.refusalOf(hostname) !== undefined;
  }

  /** The answers that were ignored so far. */
  warnings(): string[] {
    const { warnings, discovery } = this.around;
    for (const { hostnames } of this.routing.routes)
      for (const hostname of hostnames) warnings.add(hostname, discovery.claims.ignoredOf(hostname));
    return warnings.all;
  }

  /** Sends a request and follows it to the end. */
  async send(order: Order, { only, observer = this.observer, evenIfAborted }: Sending = {}): Promise<Report> {
    this.requireFeatures(order.needs, only);
    const request = { ...order.request, expect: expectationOf(this.selection) };
    const report = await new Exchange({ ...this.around, observer }, this.routing, { ...order, request }, only).run(
      evenIfAborted ? undefined : this.signal,
    );
    return {
      ...report,
      hosts: report.hosts.map((response) => explainAge(response, request.action)),
      warnings: this.warnings(),
    };
  }

  /** A host that discovery did not place joins a shared route when it answers there. */
  private tierOf(hostname: string): Tier | undefined {
    return this.tiers.get(hostname) ?? this.routing.routes.find(({ hostnames }) => hostnames.has(hostname))?.tier;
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
