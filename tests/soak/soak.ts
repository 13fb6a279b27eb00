import { Lab } from "../lab/lab.ts";
import { followers } from "./follow.ts";
import type { Lane, Part } from "./part.ts";
import { randomFrom } from "./random.ts";
import { builder, hosts } from "./round.ts";
import { unattended } from "./unattended.ts";

export const PARTS: Record<string, Part> = { hosts, builder, followers, unattended };

/** For each part, how often each fault and outcome came up. */
export type Counts = Record<string, Record<string, number>>;

/** A broken promise throws, with the seed. `flags` are for every listener. */
export async function soak(
  seed: number,
  deploys: number,
  { parts = Object.keys(PARTS), flags = {}, onProgress = (_done: number) => {} } = {},
) {
  const counts: Counts = Object.fromEntries(parts.map((name) => [name, {}]));
  const lanes = parts.flatMap((name) => PARTS[name].lanes.map((lane, index) => ({ name, lane, index })));
  const shareOf = (place: number) => Math.ceil((deploys - place) / lanes.length);
  let [done, failure] = [0, undefined];

  const runLane = async (name: string, lane: Lane, index: number, rounds: number) => {
    const count = (what: string) => {
      counts[name][what] = (counts[name][what] ?? 0) + 1;
    };
    await using lab = await startLab(lane, flags);
    const { play, log } = await lane.open(lab);
    for (let played = 0; played < rounds && !failure; played++) {
      const [number, story] = [index + played * PARTS[name].lanes.length, []];
      try {
        await play({ seed, number, random: randomFrom(`${seed} ${name} ${number}`), story, count });
      } catch (cause) {
        const heading = `Round ${number} of ${name} failed with SEED=${seed}: ${cause.message}`;
        failure ??= new Error([heading, ...story, ...log().split("\n").slice(-25)].join("\n"), { cause });
      }
      count("deploys");
      onProgress(++done);
    }
  };
  await Promise.all(
    lanes.slice(0, deploys).map(({ name, lane, index }, place) =>
      // The other lanes still have to clear their labs away.
      runLane(name, lane, index, shareOf(place)).catch((error) => {
        failure ??= error;
      }),
    ),
  );
  if (failure) throw failure;
  requireCoverage(counts, seed);
  return counts;
}

/** A soak that leaves something out would pass for no good reason. */
export function requireCoverage(counts: Counts, seed: number) {
  const missing = Object.entries(counts).flatMap(([name, counted]) =>
    (counted.deploys ? PARTS[name].expects(counted.deploys, seed) : ["deploys"])
      .filter((what) => !counted[what])
      .map((what) => `${name}: ${what}`),
  );
  if (missing.length > 0) throw new Error(`These never came up with SEED=${seed}:\n${missing.join("\n")}`);
}

function startLab({ hosts, nodes }: Lane, flags: object) {
  const withFlags = Object.entries(hosts).map(([name, host]) => [
    name,
    { ...host, flags: { ...host.flags, ...flags } },
  ]);
  return Lab.start(Object.fromEntries(withFlags), { nodes });
}
