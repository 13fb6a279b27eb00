import { isFinal, MAX_HOSTS, type Response } from "@homelab-deploy/protocol";
import { byName } from "./by-name.ts";
import type { Observer, Report } from "./report.ts";
import { reportOf } from "./report.ts";

export interface Standing {
  hostname: string;
  /** When it last spoke, or when the request went out. */
  heardAt: number;
  /** Its latest response. */
  response?: Response;
  missing?: string;
}

/** Where each host of one request stands. A host's first final response is its result. */
export class Tally {
  /** The hosts that are neither final nor missing. */
  readonly pending = new Set<Standing>();
  private readonly standings = new Map<string, Standing>();

  constructor(private readonly observer: Observer) {}

  get size(): number {
    return this.standings.size;
  }

  expect(hostnames: Iterable<string>, now: number): void {
    const fresh = [...new Set(hostnames)].filter((name) => !this.standings.has(name)).slice(0, MAX_HOSTS - this.size);
    for (const hostname of fresh) {
      const standing = { hostname, heardAt: now };
      this.standings.set(hostname, standing);
      this.pending.add(standing);
    }
    if (fresh.length > 0) this.observer({ type: "expected", hostnames: fresh.sort(byName) });
  }

  hear(response: Response, now: number): void {
    this.expect([response.hostname], now);
    const standing = this.standings.get(response.hostname);
    if (!standing || isSettled(standing)) return;
    Object.assign(standing, { heardAt: now, response, missing: undefined });
    if (isFinal(response)) this.pending.delete(standing);
    else this.pending.add(standing);
    this.observer({ type: "response", response });
  }

  giveUp(hostname: string, reason: string): void {
    const standing = this.standings.get(hostname);
    if (!standing || !this.pending.delete(standing)) return;
    standing.missing = reason;
    this.observer({ type: "missing", hostname, reason });
  }

  report(id: string | undefined, problem: Error | undefined, isOffline: (hostname: string) => boolean): Report {
    const all = [...this.standings.values()].sort((a, b) => byName(a.hostname, b.hostname));
    const hosts = all.flatMap((standing) => (isSettled(standing) && standing.response) || []);
    const missing = all.flatMap(({ hostname, missing: reason, response }) =>
      reason === undefined ? [] : { hostname, reason, offline: !response && isOffline(hostname) },
    );
    const running = all.filter((standing) => this.pending.has(standing)).map(({ hostname }) => hostname);
    return reportOf(hosts, { id, missing, running, problem });
  }
}

function isSettled({ response }: Standing): boolean {
  return response !== undefined && isFinal(response);
}
