import { type HostState, type Response, Revision, type Tier } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { queryOrder } from "../exchange/orders.ts";
import type { Report } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";

export type HostStatus = Omit<Response, "state"> &
  Partial<HostState> & {
    tier: Tier | undefined;
    role: string | null | undefined;
    /** Whether its branch has moved on, or null where that could not be learnt. */
    behind: boolean | null;
  };

/** A git server that is down must not hold a status up for long. */
const DRIFT_WAIT_MS = 4000;

export async function readStatus(target: Target): Promise<Report & { hosts: HostStatus[] }> {
  const report = await target.send(queryOrder({ action: "status" }));
  const hosts = report.hosts.map(({ state, ...response }): HostStatus => {
    const facts = target.factsOf(response.hostname);
    return { ...response, tier: facts?.tier, role: facts?.role, ...state, behind: null };
  });
  // One host answers for all of its tier that share its repository.
  const deployed = hosts.filter(({ ref }) => v.is(Revision, ref));
  await Promise.all(
    [...Map.groupBy(deployed, ({ tier, repository }) => `${tier} ${repository}`).values()].map((group) =>
      markDrift(group, target),
    ),
  );
  return { ...report, hosts };
}

export function describeDrift({ behind, ref, switched_by_hand, unsettled }: HostStatus): string[] {
  const branch = ref?.replace(/^refs\/(heads|tags)\//, "");
  const drift = [
    behind && `behind ${branch}`,
    behind === null && branch && `${branch} is unknown or unreachable`,
    switched_by_hand && "switched by hand",
    unsettled && "last switch failed",
  ];
  return drift.filter((each) => typeof each === "string");
}

/** Such as "stable: failed (health_check_failed)". Empty for a host that follows no branch. */
export function describeFollow({ follow }: HostStatus): string {
  return follow ? `${follow.branch}: ${follow.state}${follow.error ? ` (${follow.error})` : ""}` : "";
}

async function markDrift(group: HostStatus[], target: Target): Promise<void> {
  if (target.signal?.aborted) return;
  const revisions = [...new Set(group.flatMap(({ ref }) => ref ?? []))].slice(0, 50);
  const only = group.slice(0, 1).map(({ hostname }) => hostname);
  const { hosts } = await target.send(queryOrder({ action: "resolve", revisions }, DRIFT_WAIT_MS), {
    only,
    observer: () => {},
  });
  for (const host of group) {
    const tip = hosts[0]?.resolutions?.find(({ revision }) => revision === host.ref)?.commit;
    if (tip) host.behind = tip !== host.commit;
  }
}
