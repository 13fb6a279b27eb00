import {
  changesRunningSystem,
  type DeployAction,
  type RolloutSettings,
  succeeded,
  type Tier,
} from "@homelab-deploy/protocol";
import { jobOrder, queryOrder } from "../exchange/orders.ts";
import type { Report } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";
import { roleOf } from "./waves.ts";

type Host = { hostname: string; tier?: Tier | undefined; role: string | null };
/** By hostname, the checks and units that fail there. */
type Complaints = Map<string, string[]>;

/**
 * For --one-per-role: which hosts are unhealthy before a rollout. The others of their role wait, so that it keeps a
 * working host.
 */
export class Illness {
  /** For each healthy host, the unhealthy ones of its role. */
  readonly heldBy = new Map<string, string[]>();

  private constructor(
    private readonly target: Target,
    hosts: Host[],
    private readonly complaints: Complaints,
  ) {
    for (const group of Map.groupBy(hosts, roleOf).values()) {
      const ill = group.flatMap(({ hostname }) => (complaints.has(hostname) ? hostname : []));
      for (const { hostname } of ill.length > 0 ? group : [])
        if (!complaints.has(hostname)) this.heldBy.set(hostname, ill);
    }
  }

  /** Asks each host that shares its role with another, also those of the role that the rollout leaves out. */
  static async find(
    target: Target,
    members: Host[],
    action: DeployAction,
    { onePerRole, reboot }: { onePerRole: boolean; reboot?: RolloutSettings["reboot"] },
  ): Promise<Illness> {
    if (!onePerRole || !(changesRunningSystem(action) || reboot)) return new Illness(target, [], new Map());
    const [roles, inside] = [new Set(members.map(roleOf)), new Set(members.map(({ hostname }) => hostname))];
    const peers = target.knownHosts.filter(
      (host) => host.role && roles.has(roleOf(host)) && !inside.has(host.hostname),
    );
    const groups = Map.groupBy([...members.filter(({ role }) => role), ...peers], roleOf);
    const sharing = [...groups.values()].filter((group) => group.length > 1).flat();
    const asked = sharing.flatMap(({ hostname }) => (inside.has(hostname) ? hostname : []));
    const outside = target.beside(peers);
    const found = await Promise.all([
      examine(target, asked, () => false),
      examine(outside, outside.hostnames, () => false),
    ]);
    return new Illness(target, sharing, new Map(found.flatMap((each) => [...each])));
  }

  get hostnames(): string[] {
    return [...this.complaints.keys()];
  }

  /** A unit that had failed before a deploy is only a warning in it, so its success does not show that the host is well. */
  async findHealed({ hosts }: Report): Promise<string[]> {
    const asked = hosts.flatMap((host) => (succeeded(host) && this.complaints.has(host.hostname) ? host.hostname : []));
    const wasIll = (hostname: string, topic: string): boolean =>
      Boolean(this.complaints.get(hostname)?.includes(topic));
    const still = await examine(this.target, asked, wasIll, true);
    return asked.filter((hostname) => !still.has(hostname));
  }

  explain(skipped: string[], healed: ReadonlySet<string>): string | undefined {
    const ill = new Set(skipped.flatMap((name) => this.heldBy.get(name) ?? []).filter((name) => !healed.has(name)));
    if (ill.size === 0) return undefined;
    return (
      `--one-per-role has skipped the other hosts of a role that has an ill or changing one: ${[...ill].join(", ")}.\n` +
      "hd-deploy health and status tell why. Mend that host first, or pass --one-per-role=false."
    );
  }
}

/**
 * A host is unhealthy if a check fails, or if its last activation has failed and is still in place, or has not ended.
 */
async function examine(
  target: Target,
  only: string[],
  wasIll: (hostname: string, topic: string) => boolean,
  silenceIsIll: boolean = false,
): Promise<Complaints> {
  const complaints: Complaints = new Map();
  if (only.length === 0) return complaints;
  const quietly = { only, observer: (): void => {} };
  const [health, status] = await Promise.all([
    target.send(jobOrder({ action: "health" }), quietly),
    target.send(queryOrder({ action: "status" }), quietly),
  ]);
  for (const hostname of silenceIsIll ? only : []) complaints.set(hostname, []);
  for (const { hostname, status, error, findings = [] } of health.hosts) {
    const bad = findings.filter(({ topic, level }) => level === "error" || (level !== "ok" && wasIll(hostname, topic)));
    if (bad.length > 0 || error === "health_check_failed")
      complaints.set(
        hostname,
        bad.map(({ topic }) => topic),
      );
    else if (status === "completed") complaints.delete(hostname);
  }
  for (const { hostname, state } of status.hosts) {
    const isChanging = state?.job && !["build", "plan", "dry-activate"].includes(state.job.action);
    if ((state?.unsettled || isChanging) && !complaints.has(hostname)) complaints.set(hostname, []);
  }
  return complaints;
}
