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
type FailingChecks = Map<string, string[]>;

/**
 * For --one-per-role: which hosts are unhealthy before a rollout. The others of their role wait, so that it keeps a
 * working host.
 */
export class RoleHealth {
  /** For each healthy host, the unhealthy ones of its role. */
  readonly heldBy = new Map<string, string[]>();

  private constructor(
    private readonly target: Target,
    hosts: Host[],
    private readonly failing: FailingChecks,
  ) {
    for (const group of Map.groupBy(hosts, roleOf).values()) {
      const unhealthy = group.flatMap(({ hostname }) => (failing.has(hostname) ? hostname : []));
      for (const { hostname } of unhealthy.length > 0 ? group : [])
        if (!failing.has(hostname)) this.heldBy.set(hostname, unhealthy);
    }
  }

  /** Asks each host that shares its role with another, also those of the role that the rollout leaves out. */
  static async find(
    target: Target,
    members: Host[],
    action: DeployAction,
    { onePerRole, reboot }: { onePerRole: boolean; reboot?: RolloutSettings["reboot"] },
  ): Promise<RoleHealth> {
    if (!onePerRole || !(changesRunningSystem(action) || reboot)) return new RoleHealth(target, [], new Map());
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
    return new RoleHealth(target, sharing, new Map(found.flatMap((each) => [...each])));
  }

  get unhealthyHosts(): string[] {
    return [...this.failing.keys()];
  }

  /** A unit that had failed before a deploy is only a warning in it, so its success does not show that the host is well. */
  async findRecovered({ hosts }: Report): Promise<string[]> {
    const asked = hosts.flatMap((host) => (succeeded(host) && this.failing.has(host.hostname) ? host.hostname : []));
    const wasFailing = (hostname: string, topic: string): boolean =>
      Boolean(this.failing.get(hostname)?.includes(topic));
    const still = await examine(this.target, asked, wasFailing, true);
    return asked.filter((hostname) => !still.has(hostname));
  }

  explain(skipped: string[], recovered: ReadonlySet<string>): string | undefined {
    const unhealthy = new Set(
      skipped.flatMap((name) => this.heldBy.get(name) ?? []).filter((name) => !recovered.has(name)),
    );
    if (unhealthy.size === 0) return undefined;
    return (
      `--one-per-role has skipped the other hosts of a role that has an ill or changing one: ${[...unhealthy].join(", ")}.\n` +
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
  wasFailing: (hostname: string, topic: string) => boolean,
  silenceFails: boolean = false,
): Promise<FailingChecks> {
  const failing: FailingChecks = new Map();
  if (only.length === 0) return failing;
  const quietly = { only, observer: (): void => {} };
  const [health, status] = await Promise.all([
    target.send(jobOrder({ action: "health" }), quietly),
    target.send(queryOrder({ action: "status" }), quietly),
  ]);
  for (const hostname of silenceFails ? only : []) failing.set(hostname, []);
  for (const { hostname, status, error, findings = [] } of health.hosts) {
    const bad = findings.filter(
      ({ topic, level }) => level === "error" || (level !== "ok" && wasFailing(hostname, topic)),
    );
    if (bad.length > 0 || error === "health_check_failed")
      failing.set(
        hostname,
        bad.map(({ topic }) => topic),
      );
    else if (status === "completed") failing.delete(hostname);
  }
  for (const { hostname, state } of status.hosts) {
    const isChanging = state?.job && !["build", "plan", "dry-activate"].includes(state.job.action);
    if ((state?.unsettled || isChanging) && !failing.has(hostname)) failing.set(hostname, []);
  }
  return failing;
}
