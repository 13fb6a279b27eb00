import { type Observer, type Report, reportOf } from "@homelab-deploy/fleet";
import { isFinal, type Response, type Tier } from "@homelab-deploy/protocol";

const MAX_KEPT = 50;

/** A deploy that this server drives, and that may outlast the call that began it. */
export class TrackedDeploy {
  isStaged = false;
  readonly stop = new AbortController();
  private readonly hosts = new Map<string, Response | undefined>();
  private readonly working = new Map<string, string>();
  private ending: { report: Report } | { error: unknown } | undefined;
  private ended: Promise<unknown> = Promise.resolve();

  constructor(
    readonly id: string,
    readonly tier: Tier,
  ) {}

  readonly observer: Observer = (event) => {
    this.isStaged ||= event.type === "waves";
    if (event.type === "expected") for (const hostname of event.hostnames) this.hosts.set(hostname, undefined);
    if (event.type === "waves")
      for (const hostname of event.waves.flatMap((wave) => wave.hostnames)) this.hosts.set(hostname, undefined);
    if (event.type === "standing" || event.type === "missing") this.working.delete(event.hostname);
    if (event.type !== "response") return;
    const { hostname, phase } = event.response;
    if (phase) this.working.set(hostname, phase);
    if (isFinal(event.response)) {
      this.working.delete(hostname);
      this.hosts.set(hostname, event.response);
    }
  };

  phases(): string[] {
    return [...this.working].map(([hostname, phase]) => `${hostname} is in its ${phase} phase.`);
  }

  get isOver(): boolean {
    return this.ending !== undefined;
  }

  follow(work: Promise<Report>): void {
    this.ended = work
      .then(
        (report) => ({ report }),
        (error: unknown) => ({ error }),
      )
      .then((ending) => {
        this.ending = ending;
      });
  }

  /** The final report, or after `waitMs` the state so far. It waits at least until the hosts are known. */
  async report(waitMs: number): Promise<Report> {
    for (
      const since = performance.now();
      !this.ending && (performance.now() - since < waitMs || this.hosts.size === 0);
    ) {
      await Promise.race([this.ended, Bun.sleep(100)]);
    }
    if (this.ending && "error" in this.ending) throw this.ending.error;
    if (this.ending) return this.ending.report;
    const running = [...this.hosts].flatMap(([hostname, response]) => (response ? [] : hostname));
    // Canaries that are soaking have a result, which may yet change.
    const hosts = running.length > 0 ? [...this.hosts.values()].flatMap((response) => response ?? []) : [];
    return reportOf(hosts, { id: this.id, running: running.length > 0 ? running : [...this.hosts.keys()] });
  }
}

/** The deploys that this process has begun. It knows them before they have a record, and their phases without asking. */
export class Deploys {
  private readonly all = new Map<string, TrackedDeploy>();

  begin(tier: Tier): TrackedDeploy {
    const tracked = new TrackedDeploy(crypto.randomUUID(), tier);
    for (const old of [...this.all.values()].filter(({ isOver }) => isOver).slice(0, -MAX_KEPT))
      this.all.delete(old.id);
    this.all.set(tracked.id, tracked);
    return tracked;
  }

  find(id: string | undefined, tier: Tier): TrackedDeploy | undefined {
    const tracked = this.all.get(id ?? "");
    return tracked?.tier === tier ? tracked : undefined;
  }
}
