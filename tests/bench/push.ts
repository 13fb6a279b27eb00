// The baseline for a deploy through the builder: what colmena, deploy-rs and `nixos-rebuild --target-host` do.
import { readFileSync } from "node:fs";
import { Process, run } from "../lab/processes.ts";
import type { BuilderSite } from "./builder-site.ts";
import { timed } from "./measure.ts";

const SSH_CONFIG = `
IdentityFile /root/ssh-key
UserKnownHostsFile /root/known_hosts
BatchMode yes
ControlMaster auto
ControlPath /run/ssh-control
ControlPersist 60
`;

/** Returns a function that pushes a commit from hub to web1, and tells how long that took. */
export async function startPushDeployer(site: BuilderSite) {
  const target = `root@${await connectBySsh(site)}`;
  await site.hub.sh(`git clone -q ${site.gitUrl} /root/hosts`);
  // The connection opens during the build, so that its handshake costs no time.
  const push = `
    ssh ${target} true &
    system=$(nix build --no-link --print-out-paths /root/hosts#nixosConfigurations.web1.config.system.build.toplevel)
    wait $!
    nix copy --to ssh://${target} $system
    ssh ${target} "nix-env -p /nix/var/nix/profiles/system --set $system &&
      HOMELAB_DEPLOY_SYSTEM_ROOT=/ $system/bin/switch-to-configuration switch"
  `;
  return async (commit: string) => {
    // An admin has the commit in a checkout already.
    await site.hub.sh(`cd /root/hosts; git fetch -q; git reset -q --hard ${commit}`);
    const time = await timed(() => site.hub.sh(push));
    // The copy and the switch share a connection, but the next deploy makes its own.
    await site.hub.sh(`ssh -O exit ${target}`);
    return time;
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
