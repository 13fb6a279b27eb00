import { mkdtempSync, rmSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { binary, Process, readProc } from "../lab/processes.ts";
import { atMost, median, versus } from "./measure.ts";

const [FEW, MANY, ROUNDS] = [200, 2000, 5];

async function measure(count: number) {
  await using lab = await Lab.start({}, { nodes: 3 });
  // In memory, because 2,000 real hosts would not queue for one disk.
  const dir = mkdtempSync("/dev/shm/hd-bench-");
  const hostnames = Array.from({ length: count }, (_, n) => `host${n}`);
  const farms = lab.cluster.map(({ url }, node) => {
    const own = hostnames.filter((_, n) => n % lab.cluster.length === node);
    return new Process(
      [process.execPath, `${import.meta.dir}/simulated-hosts.ts`, dir, url, lab.nats.key("listener"), ...own],
      { env: lab.env },
    );
  });
  lab.defer(() => Promise.all(farms.map((farm) => farm.stop("SIGKILL"))).then(() => rmSync(dir, { recursive: true })));
  await Promise.all(farms.map((farm) => farm.prints("all connected")));
  const inventoryWith = (key) =>
    JSON.stringify(Object.fromEntries(hostnames.map((name) => [name, { tier: "test", key }])));
  const proof = [
    "--inventory",
    lab.write("keys.json", inventoryWith(lab.nats.publicKeys.get("listener"))),
    "--require-proof",
  ];
  const noProof = ["--inventory", lab.write("hosts.json", inventoryWith(undefined))];

  const runs = [];
  for (let round = 0; round < 2 * (ROUNDS + 1); round++) {
    const [since, signed] = [performance.now(), round % 2 === 0];
    const args = ["deploy.test.all", "--json", "--discover-timeout", "20", ...(signed ? proof : noProof)];
    const client = Bun.spawn([binary("hd-deploy"), ...args], { env: lab.clientEnv });
    // The kernel's figure for a child that has ended includes its parent's size at the fork.
    let kilobytes = 0;
    const sampling = setInterval(() => {
      kilobytes = Number(/^VmHWM:\s+(\d+)/m.exec(readProc(client.pid, "status"))?.[1] ?? kilobytes);
    }, 5);
    const { hosts } = await new Response(client.stdout).json();
    await client.exited;
    clearInterval(sampling);
    const lost = count - hosts.filter(({ status }) => status === "completed").length;
    runs.push({ ms: performance.now() - since, megabytes: (kilobytes * 1024) / 1e6, lost, signed });
    for (const farm of farms) farm.child.kill("SIGUSR2");
    await Bun.sleep(1000);
  }
  const counted = runs.slice(2).filter(({ signed }) => signed);
  return {
    unsignedMs: median(runs.slice(2).flatMap(({ signed, ms }) => (signed ? [] : ms))),
    ms: median(counted.map(({ ms }) => ms)),
    megabytes: median(counted.map((run) => run.megabytes)),
    lost: runs.reduce((sum, { lost }) => sum + lost, 0),
  };
}

export async function scale() {
  const [few, many] = [await measure(FEW), await measure(MANY)];
  return [
    atMost(
      `Replies lost from ${MANY} hosts with simulated jobs and signed answers`,
      few.lost + many.lost,
      "replies",
      0,
    ),
    versus(`The client's time for them, against ${FEW}`, many.ms, few.ms, "ms", 12),
    versus("The same, against unsigned answers", many.ms, many.unsignedMs, "ms", 1.1),
    versus(`Its peak memory, against ${FEW}`, many.megabytes, few.megabytes, "MB", 12),
  ];
}
