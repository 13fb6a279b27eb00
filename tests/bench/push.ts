// The baselines for a deploy through the builder: the steps of colmena and deploy-rs, without their checks.
import { readFileSync } from "node:fs";
import { Process, run } from "../lab/processes.ts";
import type { BuilderSite } from "./builder-site.ts";
import { timed } from "./measure.ts";

const SSH_CONFIG = `
IdentityFile /root/ssh-key
UserKnownHostsFile /root/known_hosts
BatchMode yes
ControlPath /run/ssh-control
`;

/**
 * Returns two functions that push a commit from hub to web1, and tell how long that took. `plain` logs in for the copy
 * and for the switch. `tuned` has one connection, which opens during the build and so costs no time.
 */
export async function startPushDeployer(site: BuilderSite) {
  const target = `root@${await connectBySsh(site)}`;
  await site.hub.sh(`git clone -q ${site.gitUrl} /root/hosts`);
  const steps = `
    system=$(nix build --no-link --print-out-paths /root/hosts#nixosConfigurations.web1.config.system.build.toplevel)
    wait
    nix copy --to ssh://${target} $system
    ssh ${target} "nix-env -p /nix/var/nix/profiles/system --set $system &&
      HOMELAB_DEPLOY_SYSTEM_ROOT=/ $system/bin/switch-to-configuration switch"
  `;
  const push = async (commit: string, script: string) => {
    // An admin has the commit in a checkout already.
    await site.hub.sh(`cd /root/hosts; git fetch -q; git reset -q --hard ${commit}`);
    return timed(() => site.hub.sh(script));
  };
  return {
    plain: (commit: string) => push(commit, steps),
    async tuned(commit: string) {
      const time = await push(commit, `ssh -o ControlMaster=yes -o ControlPersist=60 ${target} true & ${steps}`);
      // This fails unless that connection was there.
      await site.hub.sh(`ssh -O exit ${target}`);
      return time;
    },
  };
}

/** The hosts' image has no OpenSSH, so this machine's stands in. Returns web1's address. */
async function connectBySsh(site: BuilderSite) {
  const { hub, web1, env } = site;
  const [hostKey, userKey] = [site.path("ssh-host"), site.path("ssh-user")];
  for (const key of [hostKey, userKey]) await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key]);
  const address = /inet ([\d.]+)/.exec(await web1.sh("ip -4 address show eth0"))[1];
  const inWeb1 = `nsenter --target ${web1.pid} --all env HOME=/root PATH=/usr/sbin:/usr/bin`;
  const settings = [
    `ListenAddress ${address}:22`,
    `HostKey ${hostKey}`,
    `AuthorizedKeysFile ${userKey}.pub`,
    "StrictModes no",
    "PidFile none",
    `SetEnv HOME=${env.HOME}`,
    `ForceCommand exec ${inWeb1} sh -c "$SSH_ORIGINAL_COMMAND"`,
  ];
  const config = site.write("sshd_config", settings.join("\n"));
  await run(["mkdir", "-p", "/run/sshd"]);
  const sshd = new Process([...web1.inNetwork, Bun.which("sshd", env), "-D", "-e", "-f", config], { env });
  site.defer(() => sshd.stop());
  await sshd.prints("Server listening");

  await Bun.write(`/proc/${hub.pid}/root/usr/bin/ssh`, readFileSync(Bun.which("ssh", env)));
  await hub.sh("chmod +x /usr/bin/ssh; mkdir -p /etc/ssh; cat > /etc/ssh/ssh_config", SSH_CONFIG);
  await hub.sh("umask 077; cat > /root/ssh-key", readFileSync(userKey, "utf8"));
  await hub.sh("cat > /root/known_hosts", `${address} ${readFileSync(`${hostKey}.pub`, "utf8")}`);
  return address;
}
