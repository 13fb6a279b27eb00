import { Lab } from "../lab/lab.ts";
import { asUser, sshTo } from "./deploys.ts";
import { race, timed, versus } from "./measure.ts";

const HOSTS = 50;

export async function status() {
  await using lab = await Lab.start(Object.fromEntries(Array.from({ length: HOSTS }, (_, n) => [`host${n}`, {}])));
  const ssh = await sshTo(lab);
  // Deployed hosts, so that status also has to look for drift.
  const deployed = await lab.cli(["deploy.test.all", "--max-builds", "2", "--batch", "4", "--discover-timeout", "20"]);
  if (deployed.code !== 0) throw new Error(deployed.output);
  const ours = async () => {
    const table = await asUser(lab, "status");
    if (table.split("\n").length !== HOSTS + 1) throw new Error(`Some hosts are not in:\n${table}`);
  };
  const times = await race(5, {
    ssh: () => timed(() => Promise.all(Array.from({ length: HOSTS }, () => ssh("true")))),
    ours: () => timed(ours),
  });
  return [
    versus(
      `\`status\` of ${HOSTS} listeners, against ${HOSTS} parallel \`ssh host true\``,
      times.ours,
      times.ssh,
      "ms",
      0.05,
    ),
  ];
}
