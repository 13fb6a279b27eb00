import { compile } from "../../apps/compile.ts";
import { Lab } from "../lab/lab.ts";
import { Sandbox } from "../lab/sandbox.ts";
import { asUser, sshTo } from "./deploys.ts";
import { race, timed, versus } from "./measure.ts";
import { inventoryFlags, requireUnsigned, setSigning } from "./signing.ts";

const NAMES = Array.from({ length: 50 }, (_, n) => `host${n}`);

export async function status() {
  await using build = new Sandbox();
  const program = build.path("hd-listener");
  await compile(`${import.meta.dir}/switchable-listener.ts`, program);
  await using lab = await Lab.start(Object.fromEntries(NAMES.map((name) => [name, { program }])));
  // Deployed hosts, so that status also has to look for drift. A few at a time, or git's daemon drops connections.
  for (let at = 0; at < NAMES.length; at += 5) {
    const deployed = await lab.cli(["deploy", ...NAMES.slice(at, at + 5), ...inventoryFlags(lab, NAMES, true)]);
    if (deployed.code !== 0) throw new Error(deployed.output);
  }

  const listeners = Object.values(lab.hosts).map(({ listener }) => listener);
  const statusOf = (signed: boolean) => async () => {
    await setSigning(listeners, signed);
    const args = inventoryFlags(lab, NAMES, signed);
    return timed(async () => {
      const table = await asUser(lab, "status", ...args);
      // A host that does not answer has a line too, but no commit.
      if (table.split("\n").filter((line) => line.includes(lab.first.slice(0, 7))).length !== NAMES.length)
        throw new Error(`Some hosts have not answered:\n${table}`);
      if (table.includes("unreachable")) throw new Error(`The look for drift has failed:\n${table}`);
    });
  };
  const [ssh, signed, unsigned] = [await sshTo(lab), statusOf(true), statusOf(false)];
  const times = await race(5, { ssh: () => timed(() => Promise.all(NAMES.map(() => ssh("true")))), signed });
  const proof = await race(41, { signed, unsigned });
  await setSigning(listeners, false);
  await requireUnsigned(lab, NAMES[0]);
  return [
    versus(
      `\`status\` of ${NAMES.length} proven listeners, against ${NAMES.length} parallel \`ssh host true\``,
      times.signed,
      times.ssh,
      "ms",
      0.05,
    ),
    versus("The same, against unsigned answers", proof.signed, proof.unsigned, "ms", 1.1),
  ];
}
