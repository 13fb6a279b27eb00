import { GETTING_PHASES, isFinal, type Response } from "@homelab-deploy/protocol";
import { byName } from "../hosts/by-name.ts";
import type { Absence, Observer, Report } from "./report.ts";
import { reportOf } from "./report.ts";

export interface TallyEntry {
  hostname: string;
  /** When it last spoke, or when the request went out. */
  heardAt: number;
  /** Its latest response. */
  response?: Response;
  missing?: string;
  /** It has answered, but not in a way that counts. */
  refused?: boolean;
}

export interface Presence {
  isOffline(hostname: string): boolean;
  mayBeAway(hostname: string): boolean;
}

const HARMLESS_PHASES = [...GETTING_PHASES, "plan"];

/** Where each host of one request stands. A host's first final response is its result, unless a proven one follows. */
export class Tally {
  /** The hosts that are neither final nor missing. */
  readonly pending = new Set<TallyEntry>();
  private readonly entries = new Map<string, TallyEntry>();

  constructor(private readonly observer: Observer) {}

  expect(hostnames: Iterable<string>, now: number): void {
    const fresh = [...new Set(hostnames)].filter((name) => !this.entries.has(name));
    for (const hostname of fresh) {
      const entry = { hostname, heardAt: now };
      this.entries.set(hostname, entry);
      this.pending.add(entry);
    }
    if (fresh.length > 0) this.observer({ type: "expected", hostnames: fresh.sort(byName) });
  }

  hear(response: Response, now: number): void {
    this.expect([response.hostname], now);
    const entry = this.entries.get(response.hostname);
    if (!entry || (isSettled(entry) && (entry.response?.proven || !response.proven))) return;
    // Progress is unsigned, so it must not clear the refusal of this host's result.
    if (entry.refused && !isFinal(response)) return;
    Object.assign(entry, { heardAt: now, response, missing: undefined });
    if (isFinal(response)) this.pending.delete(entry);
    else this.pending.add(entry);
    this.observer({ type: "response", response });
  }

  /** Says whether the host was still awaited. */
  giveUp(hostname: string, reason: string, refused: boolean = false): boolean {
    const entry = this.entries.get(hostname);
    if (!entry || !this.pending.delete(entry)) return false;
    Object.assign(entry, { missing: reason, refused });
    this.observer({ type: "missing", hostname, reason });
    return true;
  }

  /** Drops what was heard under this name, because another host has sent it. */
  forget(hostname: string): void {
    const entry = this.entries.get(hostname);
    if (entry) this.pending.delete(entry);
    this.entries.delete(hostname);
  }

  report(id: string | undefined, problem: Error | undefined, { isOffline, mayBeAway }: Presence): Report {
    const all = [...this.entries.values()].sort((a, b) => byName(a.hostname, b.hostname));
    const hosts = all.flatMap((entry) => (isSettled(entry) && entry.response) || []);
    const missing = all.flatMap(({ hostname, missing: reason, response, refused }): Absence[] => {
      if (reason === undefined) return [];
      const excused = !refused && !mayHaveChanged(response) && mayBeAway(hostname) ? "optional" : undefined;
      return [{ hostname, reason, offline: !response && !refused && isOffline(hostname), excused }];
    });
    const running = all.filter((entry) => this.pending.has(entry)).map(({ hostname }) => hostname);
    return reportOf(hosts, { id, missing, running, problem });
  }
}

/** A host that falls silent in its activation may have been cut off by it, and is not merely away. */
function mayHaveChanged(response: Response | undefined): boolean {
  return response !== undefined && response.status !== "accepted" && !HARMLESS_PHASES.includes(response.phase ?? "");
}

function isSettled({ response }: TallyEntry): boolean {
  return response !== undefined && isFinal(response);
}
