import { mkdirSync, readFileSync } from "node:fs";
import { freePort, Process, run } from "./processes.ts";
import type { Sandbox } from "./sandbox.ts";

/** OpenSSH with its default algorithms and keys of the lab's own: on loopback, or where `prefix` and `address` put it. */
export async function startSshd(
  lab: Sandbox & { defer(close: () => unknown): void },
  { address = "127.0.0.1", prefix = [] as string[] } = {},
) {
  const port = await freePort();
  const [hostKey, userKey] = [lab.path(`ssh-host-${port}`), lab.path(`ssh-user-${port}`)];
  for (const key of [hostKey, userKey]) await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key]);
  const knownHosts = lab.write(`known_hosts-${port}`, `[${address}]:${port} ${readFileSync(`${hostKey}.pub`, "utf8")}`);
  const settings = [`ListenAddress ${address}:${port}`, `HostKey ${hostKey}`, `AuthorizedKeysFile ${userKey}.pub`];
  const config = lab.write(
    `sshd_config-${port}`,
    [...settings, "StrictModes no", "PidFile none", "MaxStartups 200", `SetEnv HOME=${lab.env.HOME}`].join("\n"),
  );
  // As root, sshd insists on its empty jail.
  if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
  const sshd = new Process([...prefix, Bun.which("sshd", { PATH: lab.env.PATH }) ?? "sshd", "-D", "-e", "-f", config], {
    env: lab.env,
  });
  // sshd overwrites its environment, by which the lab would know it.
  lab.defer(() => sshd.stop());
  await sshd.prints("Server listening");
  const client = [
    "ssh",
    "-F",
    "/dev/null",
    "-i",
    userKey,
    "-o",
    "IdentitiesOnly=yes",
    "-o",
    `UserKnownHostsFile=${knownHosts}`,
  ];
  return { port, client, knownHosts, userKey, user: await run(["id", "-un"]) };
}
