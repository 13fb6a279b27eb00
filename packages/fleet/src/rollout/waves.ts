import { didYouMean, type Labels, type RolloutSettings, type Tier, UsageProblem } from "@homelab-deploy/protocol";
import { byName } from "../hosts/by-name.ts";

export interface Member {
  hostname: string;
  tier: Tier;
  role: string | null;
  labels: Labels;
  /** It was selected only by what it says of itself in discovery, and not by name or by the inventory. */
  selfChosen?: boolean;
  /** It is `selfChosen` although there is an inventory. */
  uninvited?: boolean;
  /** It may be away at any time. */
  optional?: boolean;
}

/** Hosts that activate together. The next wave starts when all of them have ended. */
export interface Wave {
  canary: boolean;
  hostnames: string[];
}

type Shape = Pick<RolloutSettings, "canary" | "batch" | "onePerRole">;

/** The canaries, then the rest: test hosts before prod hosts, and low priority before high. */
export function planWaves(members: Member[], shape: Shape): Wave[] {
  const rank = ({ tier, labels }: Member): number => (tier === "test" ? 0 : 2) + (labels.priority === "low" ? 0 : 1);
  const ordered = members.toSorted((a, b) => rank(a) - rank(b) || byName(a.hostname, b.hostname));
  const canaries = new Set(chooseCanaries(ordered, shape.canary));
  // Uninvited test hosts still go before prod, but prod gets canaries of its own.
  const count = typeof shape.canary === "number" && members.some(isProd) ? shape.canary : 0;
  const extraCanaries = new Set(ordered.filter((member) => member.uninvited && !isProd(member)).slice(0, count));
  // A percentage for prod leaves out self-chosen test hosts. One host could answer under many names to enlarge prod's
  // batches.
  const counted = members.filter((member) => isProd(member) || !member.selfChosen);
  const size = { all: batchSize(shape.batch, members.length), prod: batchSize(shape.batch, counted.length) };
  const wavesOf = (group: Member[], canary: boolean): Wave[] =>
    pack(group, size, shape.onePerRole).map((wave) => ({ canary, hostnames: wave.map(({ hostname }) => hostname) }));
  return [
    ...wavesOf([...extraCanaries], true),
    ...wavesOf(
      ordered.filter((member) => canaries.has(member)),
      true,
    ),
    ...wavesOf(
      ordered.filter((member) => !canaries.has(member) && !extraCanaries.has(member)),
      false,
    ),
  ];
}

/** A role in one tier. What happens to it in the other says nothing about it. */
export function roleOf({ tier, role }: { tier?: Tier | undefined; role: string | null }): string {
  return `${tier} ${role}`;
}

/**
 * Moves each role's unhealthy hosts to its earliest waves, because its healthy ones wait for them. `fixed` hosts stay.
 */
export function unhealthyFirst(waves: Wave[], members: Member[], unhealthy: string[], fixed: string[]): Wave[] {
  if (unhealthy.length === 0) return waves;
  const roles = new Map(
    members.flatMap((each) => (each.role && !fixed.includes(each.hostname) ? [[each.hostname, roleOf(each)]] : [])),
  );
  const inOrder = waves.flatMap(({ hostnames }) => hostnames).filter((hostname) => roles.has(hostname));
  const queues = Map.groupBy(
    inOrder.toSorted((a, b) => Number(unhealthy.includes(b)) - Number(unhealthy.includes(a))),
    (hostname) => roles.get(hostname),
  );
  return waves.map(({ canary, hostnames }) => ({
    canary,
    hostnames: hostnames.map((hostname) => queues.get(roles.get(hostname))?.shift() ?? hostname),
  }));
}

/** A share is rounded down, so that it is never exceeded, but a wave has at least one host. */
export function batchSize(batch: Shape["batch"], count: number): number {
  if (!batch) return Infinity;
  return "hosts" in batch ? batch.hosts : Math.max(1, Math.floor((count * batch.percent) / 100));
}

function isProd({ tier }: Pick<Member, "tier">): boolean {
  return tier === "prod";
}

function chooseCanaries(ordered: Member[], canary: Shape["canary"]): Member[] {
  const eligible = ordered.some(isProd) ? ordered.filter((member) => isProd(member) || !member.uninvited) : ordered;
  // Optional hosts come last, because a canary that goes offline stops the rollout.
  const steadyFirst = eligible.toSorted((a, b) => Number(a.optional ?? false) - Number(b.optional ?? false));
  if (typeof canary === "number") return steadyFirst.slice(0, canary);
  return canary.map((name) => {
    const member = ordered.find(({ hostname }) => hostname === name);
    if (member) return member;
    const guess = didYouMean(
      name,
      ordered.map(({ hostname }) => hostname),
    );
    throw new UsageProblem(
      `The canary ${name} is not among the hosts that answer for this target.${guess}`,
      "Nothing was started.",
    );
  });
}

function pack(members: Member[], size: { all: number; prod: number }, onePerRole: boolean): Member[][] {
  const waves: Member[][] = [];
  for (const member of members) {
    const clashes = (other: Member): boolean => member.role !== null && other.role === member.role;
    const hasRoom = (wave: Member[]): boolean =>
      wave.length < size.all && (size.prod >= size.all || !isProd(member) || wave.filter(isProd).length < size.prod);
    const wave = waves.find((each) => hasRoom(each) && !(onePerRole && each.some(clashes)));
    if (wave) wave.push(member);
    else waves.push([member]);
  }
  return waves;
}
