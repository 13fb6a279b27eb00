import { readdirSync, statSync } from "node:fs";
import { compile } from "../../apps/compile.ts";
import { Lab } from "../lab/lab.ts";
import { binary, Process, readProc } from "../lab/processes.ts";
import { atMost, privateMegabytes, versus } from "./measure.ts";

/** Long enough for a runtime to give back what it no longer uses. */
export const REST_MS = 30_000;
const IDLE_MS = 60_000;
const [WARM_UP, DEPLOYS] = [150, 1000];

function cpuNanoseconds(pid: number) {
  return readdirSync(`/proc/${pid}/task`).reduce(
    (sum, task) => sum + Number(readProc(pid, `task/${task}/schedstat`).split(" ")[0]),
    0,
  );
}

export async function memory() {
  await using lab = await Lab.start({ web1: { flags: { "rate-limit": "100000" } } });
  await compile(`${import.meta.dir}/skeleton.ts`, lab.path("skeleton"));
  const skeleton = new Process([lab.path("skeleton"), lab.nats.url, lab.nats.key("listener")], { env: lab.env });
  await skeleton.prints("connected");
  const { pid } = lab.hosts.web1.listener;
  await Bun.sleep(REST_MS);
  const [idle, bare] = [privateMegabytes(pid), privateMegabytes(skeleton.pid)];

  const peer = await lab.peer();
  const deployAndRest = async (count: number) => {
    for (let n = 0; n < count; n++) {
      if (n % 10 === 0) await lab.repo.commit();
      const request = {
        action: "switch",
        revision: "master",
        id: crypto.randomUUID(),
        progress: true,
        skip_unchanged: true,
      };
      const { status, message } = await peer.ask("deploy.test.web1", request);
      if (status !== "completed") throw new Error(message);
    }
    await Bun.sleep(REST_MS);
    return privateMegabytes(pid);
  };
  const [warm, after] = [await deployAndRest(WARM_UP), await deployAndRest(DEPLOYS)];

  const before = cpuNanoseconds(pid);
  await Bun.sleep(IDLE_MS);
  return [
    versus("The idle listener's private memory without systemd, against a connected skeleton", idle, bare, "MB", 1.5),
    versus(`The same after ${DEPLOYS} more deploys, against after ${WARM_UP}`, after, warm, "MB", 1.1),
    atMost("Its CPU when idle", ((cpuNanoseconds(pid) - before) / 1e6 / IDLE_MS) * 100, "%", 0.1),
  ];
}

export function size() {
  return [atMost("`hd-listener` on disk", statSync(binary("hd-listener")).size / 1e6, "MB", 95)];
}
