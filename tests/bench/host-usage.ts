// What all the processes of a systemd test host use, by the cgroup that holds its container.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { kill, readProc } from "../lab/processes.ts";
import type { Container } from "../systemd/container.ts";

const SAMPLE_MS = 10;

function cgroupOf(host: Container) {
  const name = /^0::\/([^/\n]+)/m.exec(readProc(host.pid, "cgroup"))?.[1];
  const dir = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"]
    .map((mount) => `${mount}/${name}`)
    .find((dir) => existsSync(`${dir}/cpu.stat`));
  if (!dir || !name.endsWith(`-${host.name}`)) throw new Error(`${host.name} has no cgroup v2 of its own.`);
  return dir;
}

/** Since the boot, with the processes that have ended. */
export function cpuMs(host: Container) {
  return Number(/^usage_usec (\d+)/m.exec(readFileSync(`${cgroupOf(host)}/cpu.stat`, "utf8"))[1]) / 1000;
}

function processesIn(group: string): number[] {
  try {
    const own = readFileSync(join(group, "cgroup.procs"), "utf8").split("\n").filter(Boolean).map(Number);
    const children = readdirSync(group, { withFileTypes: true }).filter((entry) => entry.isDirectory());
    return [...own, ...children.flatMap(({ name }) => processesIn(join(group, name)))];
  } catch (error) {
    // A unit has ended meanwhile.
    if (error.code === "ENOENT" || error.code === "ENODEV") return [];
    throw error;
  }
}

/**
 * Runs `work` while killing the host's largest process whenever the resident memory of all is over the limit, as the
 * kernel would. This needs no memory controller, which a machine may lack or keep for its own use.
 */
export async function withinMemory<Result>(host: Container, megabytes: number, work: () => Promise<Result>) {
  const group = cgroupOf(host);
  const killed = new Map<number, string>();
  let peakMegabytes = 0;
  const sampling = setInterval(() => {
    const sizes = processesIn(group)
      .filter((pid) => !killed.has(pid))
      .map((pid) => ({ pid, size: (Number(/^VmRSS:\s+(\d+)/m.exec(readProc(pid, "status"))?.[1] ?? 0) * 1024) / 1e6 }));
    const total = sizes.reduce((sum, { size }) => sum + size, 0);
    peakMegabytes = Math.max(peakMegabytes, total);
    if (total <= megabytes) return;
    const [{ pid }] = sizes.sort((a, b) => b.size - a.size);
    killed.set(pid, readProc(pid, "comm").trim());
    kill(pid);
  }, SAMPLE_MS);
  try {
    const result = await work();
    return { result, peakMegabytes, killed: [...killed.values()] };
  } finally {
    clearInterval(sampling);
  }
}
