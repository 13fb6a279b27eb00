import type { Host } from "../lab/host.ts";
import type { Lab } from "../lab/lab.ts";
import { kill, type Process, readProc } from "../lab/processes.ts";
import type { SmallDisk } from "../lab/small-disk.ts";
import type { Random } from "./random.ts";

export interface Scene {
  lab: Lab;
  host: Host;
  client: Process;
  disk: SmallDisk | undefined;
  random: Random;
  /** The notes of the systems that the host has booted in this round. */
  booted: string[];
}

export function jobsOf(lab: Lab) {
  return lab.processes.filter((pid) => readProc(pid, "cmdline").includes("hd-listener\0job\0"));
}

const pause = ({ random }: Scene) => Bun.sleep(random.between(50, 1500));

async function stall(scene: Scene, pids: number[]) {
  for (const pid of pids) kill(pid, "SIGSTOP");
  await pause(scene);
  for (const pid of pids) kill(pid, "SIGCONT");
}

async function restart(scene: Scene, victim: Process, start: () => Promise<unknown>) {
  await victim.stop("SIGKILL");
  await pause(scene);
  await start();
}

/** Each one breaks something, and mends it before it returns. */
export const FAULTS: Record<string, (scene: Scene) => unknown> = {
  "kill the listener": (scene) => restart(scene, scene.host.listener, () => scene.host.start()),
  // Named for the listener, so that it takes turns with the other faults that restart it.
  "cut the power under the listener": async (scene) => {
    await scene.host.cutPower();
    scene.booted.push(scene.host.notes.running);
    await scene.host.start();
  },
  "stall the listener": (scene) => stall(scene, [scene.host.listener.pid]),
  "kill the job": ({ lab }) => jobsOf(lab).map((pid) => kill(pid)),
  "stall the job": (scene) => stall(scene, jobsOf(scene.lab)),
  "kill the client": ({ client }) => client.stop("SIGKILL"),
  "stall the client": (scene) => stall(scene, scene.client.code === undefined ? [scene.client.pid] : []),
  "kill a NATS node": (scene) => {
    const node = scene.random.pick(scene.lab.cluster);
    return restart(scene, node.process, () => node.start());
  },
  "stall a NATS node": (scene) => stall(scene, [scene.random.pick(scene.lab.cluster).process.pid]),
  "kill the git server": (scene) => restart(scene, scene.lab.repo.daemon, () => scene.lab.repo.serve()),
  "stall the git server": (scene) => stall(scene, [scene.lab.repo.daemon.pid]),
  "fill the state directory": async (scene) => {
    await scene.disk.fill();
    await pause(scene);
    await scene.disk.free();
  },
};
