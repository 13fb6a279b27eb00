import { Lab } from "../lab/lab.ts";
import { buildRelease } from "../lab/release.ts";
import { asUser, sshTo } from "./deploys.ts";
import { race, timed, versus } from "./measure.ts";

const NAMES = Array.from({ length: 50 }, (_, n) => `host${n}`);

/** Deployed hosts, so that status also has to look for drift. */
async function deployedLab(options = {}) {
  const lab = await Lab.start(Object.fromEntries(NAMES.map((name) => [name, options])));
  const deployed = await lab.cli(["deploy.test.all", "--max-builds", "2", "--batch", "4", "--discover-timeout", "20"]);
  if (deployed.code === 0) return lab;
  await lab[Symbol.asyncDispose]();
  throw new Error(deployed.output);
}

function statusOf(lab: Lab, key?: string) {
  const hosts = Object.fromEntries(NAMES.map((name) => [name, { tier: "test", key }]));
  const args = ["--inventory", lab.write("hosts.json", JSON.stringify(hosts)), ...(key ? ["--require-proof"] : [])];
  return () =>
    timed(async () => {
      const table = await asUser(lab, "status", ...args);
      if (table.split("\n").length !== NAMES.length + 1) throw new Error(`Some hosts are not in:\n${table}`);
    });
}

export async function status() {
  await using lab = await deployedLab();
  await using released = await deployedLab({
    program: `${await buildRelease()}/dist/hd-listener`,
    flags: { activation: [] },
  });
  const [ssh, signed] = [await sshTo(lab), statusOf(lab, lab.nats.publicKeys.get("listener"))];
  const times = await race(5, { ssh: () => timed(() => Promise.all(NAMES.map(() => ssh("true")))), signed });
  const proof = await race(41, { signed, unsigned: statusOf(released) });
  return [
    versus(
      `\`status\` of ${NAMES.length} proven listeners, against ${NAMES.length} parallel \`ssh host true\``,
      times.signed,
      times.ssh,
      "ms",
      0.05,
    ),
    versus("The same, against listeners that do not sign", proof.signed, proof.unsigned, "ms", 1.1),
  ];
}
