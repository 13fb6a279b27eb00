import { Lab } from "../lab/lab.ts";
import { REBOOTS } from "../lab/scenes.ts";
import { SmallDisk } from "../lab/small-disk.ts";
import { checkLeaks } from "./leaks.ts";
import { randomFrom } from "./random.ts";
import { playRound } from "./round.ts";

/** Hosts soak side by side, because much of a round is waiting. */
const LANES = ["direct", "direct", "nixos-rebuild"];
const FLAGS = {
  ...REBOOTS,
  "health-timeout": "600ms",
  "confirm-timeout": "20",
  "rate-limit": "100000",
  "keep-generations": "5",
};

/** Returns how often each fault and outcome came up. A broken promise throws, with the seed. */
export async function soak(seed: number, deploys: number, { flags = {}, onProgress = (_done: number) => {} } = {}) {
  const counts: Record<string, number> = {};
  const count = (what: string) => {
    counts[what] = (counts[what] ?? 0) + 1;
  };
  let [done, failure] = [0, undefined];
  const runLane = async (lane: number) => {
    await using lab = await Lab.start(
      { web1: { flags: { ...FLAGS, activation: LANES[lane], ...flags }, stopped: true } },
      { nodes: 3 },
    );
    const host = lab.hosts.web1;
    // Mounting needs root. Without it, the other faults still run.
    const disk = process.getuid() === 0 ? await SmallDisk.mount(lab, host.stateDir) : undefined;
    host.options.prefix = disk?.prefix;
    await host.start();
    await lab.cli(["hosts"]);
    const calm = { processes: lab.processes.length, descriptors: undefined };
    for (let round = lane; round < deploys && !failure; round += LANES.length) {
      const story = [];
      try {
        await playRound({ lab, host, disk, random: randomFrom(`${seed} ${round}`) }, round, story, count);
        await checkLeaks(lab, calm);
      } catch (cause) {
        const log = host.listener.stderr.split("\n").slice(-25).join("\n");
        failure = new Error(`Round ${round} of SEED=${seed} failed: ${cause.message}\n${story.join("\n")}\n${log}`, {
          cause,
        });
      }
      onProgress(++done);
    }
  };
  await Promise.all(LANES.map((_, lane) => runLane(lane)));
  if (failure) throw failure;
  return counts;
}
