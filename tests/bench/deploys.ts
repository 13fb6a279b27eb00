import { REBUILD } from "../lab/host.ts";
import { Lab } from "../lab/lab.ts";
import { binary, run } from "../lab/processes.ts";
import { startSshd } from "../lab/sshd.ts";
import { race, timed, versus } from "./measure.ts";

const NIX_MS = 3000;

/** hd-deploy with its default waits. */
export function asUser(lab: Lab, ...args: string[]) {
  const env = { ...lab.clientEnv, HOMELAB_DEPLOY_DISCOVER_TIMEOUT: "", HOMELAB_DEPLOY_CONNECT_TIMEOUT: "" };
  return run([binary("hd-deploy"), ...args], { env });
}

export async function sshTo(lab: Lab) {
  const { client, port, user } = await startSshd(lab);
  return (command: string) => run([...client, "-p", `${port}`, `${user}@127.0.0.1`, command], { env: lab.env });
}

export async function changed() {
  await using lab = await Lab.start();
  const [host, ssh] = [lab.hosts.web1, await sshTo(lab)];
  const env = { ...host.env, HOMELAB_DEPLOY_SYSTEM_ROOT: host.root };
  const rebuild = (commit: string) => [
    REBUILD,
    "switch",
    "--flake",
    `${lab.repo.flakeUrl}?ref=refs/heads/master&rev=${commit}#web1`,
  ];
  const exported = Object.entries(env).map(([name, value]) => `${name}=${value}`);

  // Half the cost is a builder, and most of the rest is evaluation, which a job must not pay for twice.
  let evalThousands = 500;
  let count = 0;
  const switching = (how: (commit: string) => Promise<unknown>) => async () => {
    const note = `run ${++count}`;
    const commit = await lab.repo.commit({ note, evalThousands, build: `sleep ${NIX_MS / 2000}` });
    const time = await timed(() => how(commit));
    if (host.notes.running !== note) throw new Error("The host did not switch.");
    return time;
  };
  const bare = switching((commit) => run(rebuild(commit), { env }));
  for (const _ of [1, 2, 3, 4])
    evalThousands = Math.round((evalThousands * NIX_MS) / 2 / ((await bare()) - NIX_MS / 2));

  const times = await race(11, {
    bare,
    ssh: switching((commit) => ssh(["env", ...exported, ...rebuild(commit)].map((word) => `'${word}'`).join(" "))),
    ours: switching(() => asUser(lab, "deploy.test.web1")),
  });
  return [
    versus("A changed deploy, against bare `nixos-rebuild switch`", times.ours, times.bare, "ms", 1.1),
    versus("The same, against that over SSH", times.ours, times.ssh, "ms", 1),
  ];
}
