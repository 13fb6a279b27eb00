import { didYouMean, type Labels, type RolloutSettings, type Tier, UsageProblem } from "@homelab-deploy/protocol";
import { byName } from "../by-name.ts";

export interface Member {
  hostname: string;
  tier: Tier;
  role: string | null;
  labels: Labels;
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
  const size = batchSize(shape.batch, members.length);
  const wavesOf = (canary: boolean): Wave[] =>
    pack(
      ordered.filter((member) => canaries.has(member) === canary),
      size,
      shape.onePerRole,
    ).map((wave) => ({ canary, hostnames: wave.map(({ hostname }) => hostname) }));
  return [...wavesOf(true), ...wavesOf(false)];
}

/** A share is rounded down, so that it is never exceeded, but a wave has at least one host. */
export function batchSize(batch: Shape["batch"], count: number): number {
  if (!batch) return Infinity;
  return "hosts" in batch ? batch.hosts : Math.max(1, Math.floor((count * batch.percent) / 100));
}

function chooseCanaries(ordered: Member[], canary: Shape["canary"]): Member[] {
  if (typeof canary === "number") return ordered.slice(0, canary);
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

function pack(members: Member[], size: number, onePerRole: boolean): Member[][] {
  const waves: Member[][] = [];
  for (const member of members) {
    const clashes = (other: Member): boolean => member.role !== null && other.role === member.role;
    const wave = waves.find((each) => each.length < size && !(onePerRole && each.some(clashes)));
    if (wave) wave.push(member);
    else waves.push([member]);
  }
  return waves;
}
