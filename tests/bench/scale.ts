import { mkdtempSync, rmSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { binary, Process, readProc } from "../lab/processes.ts";
import { until } from "../lab/wait.ts";
import { atMost, medianOf, takeTurns, versus } from "./measure.ts";
import { inventoryFlags, requireUnsigned, setSigning } from "./signing.ts";

const [FEW, MANY] = [2000, 10_000];

/** All hosts share the client's machine, so the last one answers long after a real one would. */
const LONG_WAITS = ["--discover-timeout", "120", "--silence-timeout", "120"];

async function measure(count: number, alsoUnsigned: boolean) {
  await using lab = await Lab.start({}, { nodes: 3 });
  // In memory, because real hosts would not queue for one disk.
  const dir = mkdtempSync("/dev/shm/hd-bench-");
  const hostnames = Array.from({ length: count }, (_, n) => `host${n}`);
  // Processes of one size, because a host costs more in a larger heap.
  const farmCount = (count / FEW) * lab.cluster.length;
  const farms = Array.from({ length: farmCount }, (_, farm) => {
    const { url } = lab.cluster[farm % lab.cluster.length];
    const own = hostnames.filter((_, n) => n % farmCount === farm);
    return new Process(
      [process.execPath, `${import.meta.dir}/simulated-hosts.ts`, dir, url, lab.nats.key("listener"), ...own],
      { env: lab.env },
    );
  });
  lab.defer(() => Promise.all(farms.map((farm) => farm.stop("SIGKILL"))).then(() => rmSync(dir, { recursive: true })));
  const isReady = (farm: Process) => {
    if (farm.code !== undefined) throw new Error(`The simulated hosts have ended:\n${farm.output}`);
    return farm.stdout.includes("all connected");
  };
  await until(() => farms.every(isReady), "the hosts to connect", 600_000);

  let lost = 0;
  const deploy = (signed: boolean) => async () => {
    await setSigning(farms, signed);
    const args = ["deploy.test.all", "--json", ...LONG_WAITS, ...inventoryFlags(lab, hostnames, signed)];
    const since = performance.now();
    const client = Bun.spawn([binary("hd-deploy"), ...args], { env: lab.clientEnv });
    // The kernel's figure for a child that has ended includes its parent's size at the fork.
    let kilobytes = 0;
    const sampling = setInterval(() => {
      kilobytes = Number(/^VmHWM:\s+(\d+)/m.exec(readProc(client.pid, "status"))?.[1] ?? kilobytes);
    }, 5);
    const output = await new Response(client.stdout).text();
    await client.exited;
    const ms = performance.now() - since;
    clearInterval(sampling);
    lost += count - JSON.parse(output).hosts.filter(({ status }) => status === "completed").length;
    // The hosts tidy up after they have answered, and may have questions for their results left to read.
    await until(() => farms.every(({ stderr }) => stderr.endsWith("idle\n")), "the hosts to be idle", 600_000);
    await Bun.sleep(1000);
    const cpuMs = Number(client.resourceUsage().cpuTime.total) / 1000;
    return { ms, cpuMs, megabytes: (kilobytes * 1024) / 1e6 };
  };
  const { signed, unsigned } = await takeTurns(3, {
    signed: deploy(true),
    ...(alsoUnsigned && { unsigned: deploy(false) }),
  });
  if (alsoUnsigned) {
    await setSigning(farms, false);
    await requireUnsigned(lab, hostnames[0]);
  }
  return {
    ms: medianOf(signed, "ms"),
    cpuMs: medianOf(signed, "cpuMs"),
    unsignedMs: unsigned && medianOf(unsigned, "ms"),
    megabytes: medianOf(signed, "megabytes"),
    lost,
  };
}

export async function scale() {
  const [few, many] = [await measure(FEW, true), await measure(MANY, false)];
  const growth = ((many.megabytes - few.megabytes) * 1000) / (MANY - FEW);
  return [
    atMost(`Replies lost from ${MANY} simulated hosts with signed answers`, few.lost + many.lost, "replies", 0),
    versus(`The client's time for them, against ${FEW}`, many.ms, few.ms, "ms", 6),
    versus("Its CPU time, against the same", many.cpuMs, few.cpuMs, "ms", 6),
    versus("Its peak RSS, against the same", many.megabytes, few.megabytes, "MB"),
    atMost("The growth of that for each further host", growth, "KB", 15),
    versus(`The client's time for ${FEW} hosts, against unsigned answers`, few.ms, few.unsignedMs, "ms", 1.1),
  ];
}
