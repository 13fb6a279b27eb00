import { mkdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { replaceFile } from "@homelab-deploy/files";
import {
  type Announcement,
  errnoOf,
  type FleetSettings,
  Labels,
  MAX_HOSTS,
  messageOf,
  Name,
  parseJson,
  Tier,
  UsageProblem,
} from "@homelab-deploy/protocol";
import * as v from "valibot";

const Sighting = v.object({
  /** The discovery subject, which tells tenants apart. */
  fleet: v.string(),
  /** Where it was seen. Another list that shares one of these servers is the same network. */
  servers: v.array(v.string()),
  hostname: Name,
  tier: Tier,
  role: v.nullable(v.string()),
  labels: Labels,
  subjects: v.array(v.string()),
});
export type Sighting = v.InferOutput<typeof Sighting>;

const Stored = v.object({ version: v.literal(1), hosts: v.array(Sighting) });

export interface Scope {
  fleet: string;
  servers: string[];
}

/** The hosts that this user's clients have seen. A host's tier is fixed by its first sighting. */
export class Sightings {
  readonly file: string;

  constructor(stateDir: string) {
    this.file = join(stateDir, "seen-hosts.json");
  }

  list(scope: Scope): Sighting[] {
    return this.read().filter((seen) => inScope(seen, scope));
  }

  record(scope: Scope, announcements: Announcement[]): void {
    const all = this.read();
    const before = JSON.stringify(all);
    const known = new Map(all.filter((seen) => inScope(seen, scope)).map((seen) => [seen.hostname, seen]));
    // Each tier has its own limit, so that names which a test host invents do not crowd out prod.
    const counts = { test: 0, prod: 0 };
    for (const { tier } of all) counts[tier]++;
    for (const { hostname, tier, role, labels = {}, deploy_subjects: subjects } of announcements) {
      const seen = known.get(hostname);
      if (seen?.tier === tier)
        Object.assign(seen, { role, labels, subjects, servers: [...new Set([...seen.servers, ...scope.servers])] });
      else if (!seen && v.is(Name, hostname) && counts[tier]++ < MAX_HOSTS)
        all.push({ ...scope, hostname, tier, role, labels, subjects });
    }
    if (JSON.stringify(all) !== before) this.write(all);
  }

  names(): string[] {
    return [...new Set(this.read().map((seen) => seen.hostname))];
  }

  forget(hostnames: string[]): void {
    this.write(this.read().filter((seen) => !hostnames.includes(seen.hostname)));
  }

  private read(): Sighting[] {
    let reason = "it is damaged, or from a later release";
    try {
      const stored = v.safeParse(Stored, parseJson(readFileSync(this.file)));
      if (stored.success) return stored.output.hosts;
    } catch (error) {
      if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return [];
      reason = messageOf(error);
    }
    throw new UsageProblem(
      `Cannot read ${this.file}: ${reason}.`,
      "Delete it, and run hd-deploy hosts to learn the hosts again.",
    );
  }

  private write(hosts: Sighting[]): void {
    mkdirSync(dirname(this.file), { recursive: true, mode: 0o700 });
    replaceFile(this.file, `${JSON.stringify({ version: 1, hosts })}\n`, { flush: "content" });
  }
}

export function scopeOf({ discoverSubject, bus }: FleetSettings): Scope {
  return { fleet: discoverSubject, servers: bus.servers };
}

export function inScope(seen: Scope, { fleet, servers }: Scope): boolean {
  return seen.fleet === fleet && seen.servers.some((server) => servers.includes(server));
}
