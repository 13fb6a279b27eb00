import { mkdirSync, readFileSync } from "node:fs";
import type { Lab } from "./lab.ts";
import { freePort, Process, run } from "./processes.ts";

/** OpenSSH on loopback, with its default algorithms and keys of the lab's own. */
export async function startSshd(lab: Lab) {
  const port = await freePort();
  const [hostKey, userKey] = [lab.path("ssh-host"), lab.path("ssh-user")];
  for (const key of [hostKey, userKey]) await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key]);
  const knownHosts = lab.write("known_hosts", `[127.0.0.1]:${port} ${readFileSync(`${hostKey}.pub`, "utf8")}`);
  const settings = [`ListenAddress 127.0.0.1:${port}`, `HostKey ${hostKey}`, `AuthorizedKeysFile ${userKey}.pub`];
  const config = lab.write(
    "sshd_config",
    [...settings, "StrictModes no", "PidFile none", "MaxStartups 200", `SetEnv HOME=${lab.env.HOME}`].join("\n"),
  );
  // As root, sshd insists on its empty jail.
  if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
  const sshd = new Process([Bun.which("sshd", { PATH: lab.env.PATH }) ?? "sshd", "-D", "-e", "-f", config], {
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
  return { port, client, knownHosts, user: await run(["id", "-un"]) };
}
