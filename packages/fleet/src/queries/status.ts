import { type HostState, type Response, Revision, shortCommit, shortRef, type Tier } from "@homelab-deploy/protocol";
import * as v from "valibot";
import { queryOrder } from "../exchange/orders.ts";
import type { Report } from "../exchange/report.ts";
import type { Target } from "../routing/target.ts";
import { TipCache } from "./tips.ts";

export type HostStatus = Omit<Response, "state"> &
  Partial<HostState> & {
    tier: Tier | undefined;
    role: string | null | undefined;
    /** Whether its branch has moved on, or null where that could not be learnt. */
    behind: boolean | null;
  };

/** A git server that is down must not hold a status up for long. */
const DRIFT_WAIT_MS = 4000;

export async function readStatus(
  target: Target,
  tips: TipCache = new TipCache(),
): Promise<Report & { hosts: HostStatus[] }> {
  const report = await target.send(queryOrder({ action: "status" }));
  const hosts = report.hosts.map(({ state, ...response }): HostStatus => {
    const facts = target.factsOf(response.hostname);
    return {
      ...response,
      tier: facts?.tier,
      role: facts?.role,
      ...(state && withRunningGeneration(state)),
      behind: null,
    };
  });
  // One host answers for all of its tier that share its repository.
  const deployed = hosts.filter(({ ref }) => v.is(Revision, ref));
  await Promise.all(
    [...Map.groupBy(deployed, ({ tier, repository }) => `${tier} ${repository}`).values()].map((group) =>
      markDrift(group, target, tips),
    ),
  );
  return { ...report, hosts };
}

/** The branch or tag that a ref names. */
export function branchOf(ref: string | null | undefined): string | undefined {
  return typeof ref === "string" ? shortRef(ref) : undefined;
}

/** Such as "main 3f2a9c1e, generation 42". Empty for a host that will boot what it runs. */
export function describeNextBoot({ generation, running_generation, boot_commit, boot_ref }: HostStatus): string {
  if (typeof generation !== "number" || generation === running_generation) return "";
  const origin = [branchOf(boot_ref), boot_commit && shortCommit(boot_commit)].filter(Boolean).join(" ");
  return `${origin && `${origin}, `}generation ${generation}`;
}

export function describeDrift({ behind, ref, switched_by_hand, unsettled }: HostStatus): string[] {
  const branch = branchOf(ref);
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

/** An older listener names only the profile's generation. */
function withRunningGeneration(state: HostState): HostState {
  if (state.running_generation !== undefined) return state;
  return { ...state, running_generation: state.system === state.profile ? state.generation : null };
}

async function markDrift(group: HostStatus[], target: Target, tips: TipCache): Promise<void> {
  if (target.signal?.aborted) return;
  const revisions = [...new Set(group.flatMap(({ ref }) => ref ?? []))].slice(0, 50);
  const only = group.slice(0, 1).map(({ hostname }) => hostname);
  // The hosts' commits are part of the key. Otherwise a host that has just been deployed would be compared with an
  // older tip.
  const key = JSON.stringify(group.map(({ hostname, ref, commit }) => [hostname, ref, commit]));
  const resolutions = await tips.get(key, async () => {
    const order = queryOrder({ action: "resolve", revisions }, DRIFT_WAIT_MS);
    return (await target.send(order, { only, observer: () => {} })).hosts[0]?.resolutions ?? [];
  });
  for (const host of group) {
    const tip = resolutions.find(({ revision }) => revision === host.ref)?.commit;
    if (tip) host.behind = tip !== host.commit;
  }
}
