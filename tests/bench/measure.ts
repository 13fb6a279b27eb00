import { readProc } from "../lab/processes.ts";

/** One line of the report: a figure beside its baseline from the same run, and the most that it may be, if any. */
export interface Row {
  what: string;
  measured: string;
  baseline: string;
  ratio: number;
  limit?: number;
  unit?: string;
}

export async function timed(work: () => Promise<unknown>) {
  const since = performance.now();
  await work();
  return performance.now() - since;
}

export function median(values: number[]) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2;
}

/** What each contender returns, round by round. They take turns, in rotating order, after one round that is not counted. */
export async function takeTurns<Name extends string, Result>(
  usualRounds: number,
  contenders: Record<Name, () => Promise<Result>>,
) {
  const rounds = Number(process.env.ROUNDS || usualRounds);
  if (!Number.isInteger(rounds) || rounds < 1) throw new Error("ROUNDS must be a whole number, 1 or more.");
  const names = Object.keys(contenders) as Name[];
  const results = Object.fromEntries(names.map((name) => [name, []])) as Record<Name, Result[]>;
  for (let round = 0; round <= rounds; round++) {
    for (const index of names.keys()) {
      const name = names[(index + round) % names.length];
      const result = await contenders[name]();
      if (round > 0) results[name].push(result);
    }
  }
  return results;
}

/** The median time of each contender. */
export async function race<Name extends string>(usualRounds: number, contenders: Record<Name, () => Promise<number>>) {
  const times = Object.entries<number[]>(await takeTurns(usualRounds, contenders));
  return Object.fromEntries(times.map(([name, all]) => [name, median(all)])) as Record<Name, number>;
}

export function medianOf<Field extends string>(results: Record<Field, number>[], field: Field) {
  return median(results.map((result) => result[field]));
}

export function versus(what: string, measured: number, baseline: number, unit: "ms" | "MB", limit?: number): Row {
  const show = (value: number) => `${value.toFixed(unit === "MB" ? 1 : 0)} ${unit}`;
  return { what, measured: show(measured), baseline: show(baseline), ratio: measured / baseline, limit };
}

export function atMost(what: string, measured: number, unit: string, limit: number): Row {
  return { what, measured: `${Number(measured.toPrecision(3))} ${unit}`, baseline: "", ratio: measured, limit, unit };
}

export function privateMegabytes(pid: number) {
  return (Number(/^RssAnon:\s+(\d+)/m.exec(readProc(pid, "status"))[1]) * 1024) / 1e6;
}
