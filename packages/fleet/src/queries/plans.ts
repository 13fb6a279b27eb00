import { type ChangePlan, formatBytes, type Response } from "@homelab-deploy/protocol";

const NO_ORIGIN = "unknown: no deploy of ours brought the running system";

export interface PlanGroup {
  hostnames: string[];
  commit: string | null | undefined;
  plan: ChangePlan;
}

/** Hosts with equal changes, together. A system's own name and a few bytes of size differ on every host. */
export function groupPlans(hosts: Response[]): PlanGroup[] {
  const groups = new Map<string, PlanGroup>();
  for (const { hostname, commit, plan: own } of hosts) {
    if (!own) continue;
    const plan = {
      ...own,
      packages: own.packages.map((line) => line.replace(`nixos-system-${hostname}`, "nixos-system")),
    };
    const key = JSON.stringify([commit, { ...plan, size_change: Math.round((plan.size_change ?? 0) / 2 ** 20) }]);
    const group = groups.get(key) ?? { hostnames: [], commit, plan };
    group.hostnames.push(hostname);
    groups.set(key, group);
  }
  return [...groups.values()];
}

/** A plan's parts, each with a heading. */
export function describePlan({
  changes,
  commits,
  commits_note,
  packages,
  size_change,
  units,
  reboot_required,
}: ChangePlan): [string, string[]][] {
  const size = size_change === null ? "unknown" : `${size_change >= 0 ? "+" : ""}${formatBytes(size_change)}`;
  const parts: [string, string[]][] = [
    ["commits", commits_note ? [commits_note, ...(commits ?? [])] : (commits ?? [NO_ORIGIN])],
    ["packages", packages],
    ["size", [size]],
    ["units", units],
    ["reboot", [reboot_required ? "needed" : "not needed"]],
  ];
  return changes ? parts.map(([heading, lines]) => [heading, lines.length > 0 ? lines : ["no change"]]) : [];
}
