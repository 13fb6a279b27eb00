import { kill, type Process } from "../lab/processes.ts";
import type { Random } from "./random.ts";
import { CAN_MOUNT, jobsOf, type Site } from "./site.ts";
import { eventually } from "./watch.ts";

export interface Scene extends Site {
  /** A follower has none. */
  client?: Process;
  random: Random;
  hasEnded(): boolean;
  /** The notes of the systems that the host has booted in this round. */
  booted: string[];
}

export interface Fault {
  /** Two faults on one victim take turns. */
  victim: string;
  /** The one moment that it is for. */
  moment?: "start" | "build";
  /** Whether it can come too late to find its victim at work. */
  canMiss?: boolean;
  /** Breaks something, and mends it before it returns. False means that it has missed. */
  strike(scene: Scene): Promise<unknown>;
}

const pause = ({ random }: Scene) => Bun.sleep(random.between(50, 1500));
/** Longer than a host waits for a builder that is not there. */
const longPause = ({ random }: Scene) => Bun.sleep(random.between(3000, 5000));

async function stall(scene: Scene, pids: number[]) {
  if (pids.length === 0) return false;
  for (const pid of pids) kill(pid, "SIGSTOP");
  await pause(scene);
  for (const pid of pids) kill(pid, "SIGCONT");
}

async function restart(scene: Scene, victim: Process, start: () => Promise<unknown>, wait = pause) {
  await victim.stop("SIGKILL");
  await wait(scene);
  await start();
}

function inBuild(strike: Fault["strike"]): Fault {
  return {
    victim: "builder",
    moment: "build",
    canMiss: true,
    strike: async (scene) =>
      scene.builder.events("building").length > scene.builder.events("built").length && strike(scene),
  };
}

export const FAULTS: Record<string, Fault> = {
  "kill the listener": {
    victim: "listener",
    strike: (scene) => restart(scene, scene.host.listener, () => scene.host.start()),
  },
  "stall the listener": { victim: "listener", strike: (scene) => stall(scene, [scene.host.listener.pid]) },
  "cut the power": {
    victim: "listener",
    async strike({ host, booted }) {
      await host.cutPower();
      booted.push(host.notes.running);
      await host.start();
    },
  },
  "kill the job": {
    victim: "job",
    canMiss: true,
    strike: async ({ lab }) => jobsOf(lab).map((pid) => kill(pid)).length > 0,
  },
  "stall the job": { victim: "job", canMiss: true, strike: (scene) => stall(scene, jobsOf(scene.lab)) },
  "kill the client": {
    victim: "client",
    canMiss: true,
    strike: async ({ client }) => client.code === undefined && client.stop("SIGKILL"),
  },
  "stall the client": {
    victim: "client",
    canMiss: true,
    strike: (scene) => stall(scene, scene.client.code === undefined ? [scene.client.pid] : []),
  },
  "kill a NATS node": {
    victim: "NATS",
    strike(scene) {
      const node = scene.random.pick(scene.lab.cluster);
      return restart(scene, node.process, () => node.start());
    },
  },
  "stall a NATS node": {
    victim: "NATS",
    strike: (scene) => stall(scene, [scene.random.pick(scene.lab.cluster).process.pid]),
  },
  "keep NATS away": {
    victim: "NATS",
    strike: (scene) =>
      Promise.all(scene.lab.cluster.map((node) => restart(scene, node.process, () => node.start(), longPause))),
  },
  "kill the git server": {
    victim: "git",
    strike: (scene) => restart(scene, scene.lab.repo.daemon, () => scene.lab.repo.serve()),
  },
  "stall the git server": { victim: "git", strike: (scene) => stall(scene, [scene.lab.repo.daemon.pid]) },
  "fill the state directory": {
    victim: "disk",
    async strike(scene) {
      await scene.disk.fill();
      await pause(scene);
      await scene.disk.free();
    },
  },
  "kill the builder": inBuild((scene) => restart(scene, scene.builder.process, () => scene.builder.start())),
  "stall the builder": inBuild((scene) => stall(scene, [scene.builder.process.pid])),
  "restart the builder": inBuild(({ builder }) => builder.restart()),
  "keep the builder away": {
    victim: "builder",
    moment: "start",
    strike: (scene) => restart(scene, scene.builder.process, () => scene.builder.start(), longPause),
  },
  "keep the cache away": {
    victim: "cache",
    moment: "build",
    canMiss: true,
    async strike(scene) {
      const { cache } = scene;
      const { refused } = cache;
      cache.cut();
      await eventually(() => cache.refused > refused || scene.hasEnded(), "the host to try the cache");
      await scene.random.pick([pause, longPause])(scene);
      cache.mend();
      return cache.refused > refused;
    },
  },
};

export function faultsOn(...victims: string[]) {
  const possible = victims.filter((victim) => CAN_MOUNT || !["disk", "cache"].includes(victim));
  return Object.keys(FAULTS).filter((name) => possible.includes(FAULTS[name].victim));
}
