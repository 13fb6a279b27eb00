// One host with all that it depends on, for the rounds that break those things.
import { admitBuilder, Builder } from "../lab/builder.ts";
import type { Lab } from "../lab/lab.ts";
import { freePort, readProc } from "../lab/processes.ts";
import { startBreakableProxy } from "../lab/proxy.ts";
import { REBOOTS } from "../lab/scenes.ts";
import { SmallDisk } from "../lab/small-disk.ts";
import { leakCheckFor } from "./leaks.ts";
import type { Lane, Round } from "./part.ts";
import { eventually, stateOf } from "./watch.ts";

/** A small disk and a builder's own store need mounts. Without root, the other faults still run. */
export const CAN_MOUNT = process.getuid() === 0;

const FLAGS = {
  ...REBOOTS,
  "health-timeout": "600ms",
  "rate-limit": "100000",
  "keep-generations": "5",
  activation: "direct",
};

export type Site = Awaited<ReturnType<typeof openSite>>;

export function laneOf(
  play: (site: Site, round: Round) => Promise<void>,
  { flags = {}, nodes = 3, builder = false },
): Lane {
  return {
    hosts: { web1: { flags: { ...FLAGS, ...flags }, stopped: true } },
    nodes,
    async open(lab) {
      const site = await openSite(lab, builder);
      const checkLeaks = await leakCheckFor(site);
      return {
        log: () => site.host.listener.stderr,
        async play(round) {
          const [downloads, builds] = [site.cache?.passed, site.host.rebuilds.length];
          await play(site, round);
          await checkLeaks();
          if (site.builder?.events("built").some(({ result }) => result === "completed")) round.count("ran: builder");
          if (site.cache?.passed > downloads) round.count("ran: download");
          if (site.builder && site.host.rebuilds.length > builds) round.count("ran: fallback build");
        },
      };
    },
  };
}

async function openSite(lab: Lab, hasBuilder: boolean) {
  const host = lab.hosts.web1;
  const { builder, cache } = hasBuilder ? await addBuilder(lab) : {};
  const disk = CAN_MOUNT ? await SmallDisk.mount(lab, host.stateDir) : undefined;
  host.options.prefix = disk?.prefix;
  await host.start();
  const site = { lab, host, disk, builder, cache, peer: await lab.peer() };
  await eventually(() => isAtRest(site), "the lab to come to rest");
  await lab.cli(["hosts"]);
  return site;
}

async function addBuilder(lab: Lab) {
  const { flags } = lab.hosts.web1.options;
  Object.assign(flags, (await admitBuilder(lab))("web1"));
  if (!flags["build-fallback"]) flags["rebuild-command"] = "no-such-program";
  const port = await freePort();
  const cache = await startBreakableProxy(lab, port);
  const addresses = { "cache-address": `127.0.0.1:${port}`, "cache-url": `http://127.0.0.1:${cache.port}` };
  const builder = Object.assign(new Builder(lab, "builder", addresses), { ownStore: CAN_MOUNT });
  return { builder: await builder.start(), cache };
}

export function jobsOf(lab: Lab) {
  return lab.processes.filter((pid) => readProc(pid, "cmdline").includes("hd-listener\0job\0"));
}

/** Nothing runs or is reserved, and whoever has lost NATS has it again. */
export async function isAtRest({ lab, builder, peer }) {
  const { job, lease } = await stateOf(peer);
  if (job || lease) return false;
  const isRouted = ({ process }) => {
    const times = (line: string) => process.stderr.split(line).length - 1;
    return times("Route connection created") - times("Router connection closed") >= lab.cluster.length - 1;
  };
  if (!lab.cluster.every(isRouted)) return false;
  if (builder && builder.events("connected").length <= builder.events("disconnected").length) return false;
  return !lab.processes.some((pid) => /hd-listener\0job\0|switch-to-configuration/.test(readProc(pid, "cmdline")));
}
