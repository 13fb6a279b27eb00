import { mkdtempSync, rmSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { binary, Process, readProc } from "../lab/processes.ts";
import { atMost, medianOf, takeTurns, versus } from "./measure.ts";
import { inventoryFlags, requireUnsigned, setSigning } from "./signing.ts";

const [FEW, MANY] = [200, 2000];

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

  let lost = 0;
  const deploy = (signed: boolean) => async () => {
    await setSigning(farms, signed);
    const args = ["deploy.test.all", "--json", "--discover-timeout", "20", ...inventoryFlags(lab, hostnames, signed)];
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
    // The hosts tidy up after they have answered.
    await Bun.sleep(1000);
    return { ms, megabytes: (kilobytes * 1024) / 1e6 };
  };
  const { signed, unsigned } = await takeTurns(5, { signed: deploy(true), unsigned: deploy(false) });
  await setSigning(farms, false);
  await requireUnsigned(lab, hostnames[0]);
  return {
    ms: medianOf(signed, "ms"),
    unsignedMs: medianOf(unsigned, "ms"),
    megabytes: medianOf(signed, "megabytes"),
    lost,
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
