// Shows homelab-deploy in a lab of four hosts and a builder. With --keep, the lab stays up until Ctrl-C.

import { spawn } from "node:child_process";
import { once } from "node:events";
import type { Lab } from "../lab/lab.ts";
import { binary } from "../lab/processes.ts";
import { describeLab } from "./describe.ts";
import { commitBreakage, startDemoLab } from "./fleet.ts";

const stray = process.argv.slice(2).find((arg) => arg !== "--keep");
if (stray !== undefined) {
  console.error(`Unknown argument ${JSON.stringify(stray)}. The demo takes only --keep.`);
  process.exit(2);
}
const stop = new AbortController();
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => stop.abort());
process.stdout.on("error", () => stop.abort());

async function show(lab: Lab, story: string, args: string[], expected: number) {
  stop.signal.throwIfAborted();
  console.log(`\n# ${story}\n$ hd-deploy ${args.join(" ")}`);
  const terminal = { TERM: process.env.TERM, NO_COLOR: process.env.NO_COLOR };
  const child = spawn(binary("hd-deploy"), args, {
    env: { ...lab.clientEnv, ...terminal },
    stdio: "inherit",
    signal: stop.signal,
  });
  const [status] = await once(child, "exit");
  if (status !== expected) throw new Error(`hd-deploy exited with ${status}, and the demo expects ${expected}.`);
}

async function demo() {
  console.log("Starting a lab in a temporary directory: nats-server, a git server, a builder and four hosts.");
  console.log("Nix, the profiles and the binaries are real. NixOS itself is a stand-in.");
  console.log("They all share one Nix store, so a download from the builder finds nothing missing.");
  await using lab = await startDemoLab();

  await show(lab, "Who is there?", ["hosts"], 0);
  await lab.repo.commit({ branch: "new-motd", build: "sleep 1", activate: "echo restarting motd.service; sleep 0.5" });
  await show(lab, "Deploy a branch to the test tier.", ["deploy.test.all", "--branch", "new-motd"], 0);
  await show(lab, "Again: there is nothing to do.", ["deploy.test.all", "--branch", "new-motd"], 0);
  await lab.repo.commit({ branch: "thermometer", build: "echo compiling the sensor driver; sleep 1" });
  await show(
    lab,
    "pi1 is too small to build, and only downloads. Have the builder prepare its next system.",
    ["build", "pi1", "--branch", "thermometer", "--verbose"],
    0,
  );
  await show(lab, "Its deploy is now only a switch.", ["deploy", "pi1", "--branch", "thermometer"], 0);
  await lab.repo.commit({ branch: "typo", build: `echo 'nginx: unknown directive "lsiten" in nginx.conf:12'; exit 1` });
  await show(lab, "A commit that does not build changes nothing.", ["deploy", "web1", "--branch", "typo"], 1);

  await show(
    lab,
    "A commit that builds but breaks DNS: the canary rolls back, and the rollout stops.",
    await commitBreakage(lab),
    1,
  );
  await show(lab, "What does each host run now?", ["status"], 0);

  if (!process.argv.includes("--keep")) return;
  await lab.repo.git("checkout", "-q", "master");
  console.log(describeLab(lab));
  if (!stop.signal.aborted) await once(stop.signal, "abort");
}

try {
  await demo();
} catch (error) {
  if (!stop.signal.aborted) throw error;
}
console.log("\nThe lab is cleaned up.");
