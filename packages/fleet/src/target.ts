import {
  type Announcement,
  DEPLOY_ACTIONS,
  type Feature,
  type Response,
  supports,
  UsageProblem,
} from "@homelab-deploy/protocol";
import { byName } from "./by-name.ts";
import { Exchange, type Surroundings } from "./exchange.ts";
import { factsOf, type HostFacts } from "./known-hosts.ts";
import type { Order } from "./orders.ts";
import type { Observer, Report } from "./report.ts";
import type { Plan } from "./routes.ts";
import { expectationOf, type Selection } from "./selection.ts";

export interface Sending {
  /** Only these hosts. They are still reached on the subjects that the selection gave, so no host can add one. */
  only?: string[];
  observer?: Observer;
  /** For clearing up, which also has to happen after Ctrl-C. */
  evenIfAborted?: boolean;
}

/** The hosts that a selection has chosen, ready for one request or many. */
export class Target {
  constructor(
    private readonly around: Surroundings,
    private readonly selection: Selection,
    private readonly plan: Plan,
    private readonly known: Map<string, HostFacts>,
    readonly signal: AbortSignal | undefined,
  ) {}

  /** Every host that is expected to answer. */
  get hostnames(): string[] {
    const routed = this.plan.routes.flatMap((route) => [...route.hostnames]);
    return [...new Set([...routed, ...this.plan.unreachable.keys()])].sort(byName);
  }

  get observer(): Observer {
    return this.around.observer;
  }

  /** Whether a subject also reaches hosts that are to be left out. */
  get needsFilter(): boolean {
    return this.selection.subjects.length > 0 && Boolean(this.selection.exclude?.length);
  }

  whyUnreachable(hostname: string): string | undefined {
    return this.plan.unreachable.get(hostname);
  }

  announcementOf(hostname: string): Announcement | undefined {
    return this.around.discovery.hosts.get(hostname);
  }

  factsOf(hostname: string): HostFacts | undefined {
    const announcement = this.announcementOf(hostname);
    return announcement ? factsOf(announcement) : this.known.get(hostname);
  }

  /** Sends a request and follows it to the end. */
  async send(order: Order, { only, observer = this.observer, evenIfAborted }: Sending = {}): Promise<Report> {
    this.requireFeatures(order.needs, only);
    const request = { ...order.request, expect: expectationOf(this.selection) };
    const report = await new Exchange({ ...this.around, observer }, this.plan, { ...order, request }, only).run(
      evenIfAborted ? undefined : this.signal,
    );
    return { ...report, hosts: report.hosts.map((response) => explainAge(response, request.action)) };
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
