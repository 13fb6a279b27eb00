// A fleet with keys, and systems that declare secrets as the NixOS module does.
import { existsSync, readFileSync } from "node:fs";
import type { HostOptions } from "./host.ts";
import { startKeyed } from "./keyed.ts";
import { binary } from "./processes.ts";

const MANIFEST = "etc/homelab-deploy/secrets.json";

/** A system that declares secrets, each under /run/secrets unless it has a path. */
export function declaring(note: string, secrets: Record<string, object>) {
  const manifest = Object.entries(secrets).map(([name, more]) => [name, { path: `/run/secrets/${name}`, ...more }]);
  return {
    note,
    files: { [MANIFEST]: JSON.stringify(Object.fromEntries(manifest)) },
    activate: `${binary("hd-listener")} install-secrets --manifest "$system/${MANIFEST}" --system-root "$root" --allow-missing || exit 2`,
  };
}

export async function startWithSecrets(hosts: Record<string, HostOptions> = { web1: {} }) {
  const lab = await startKeyed(hosts);
  const file = lab.keyed.HOMELAB_DEPLOY_INVENTORY;
  const run = (...args: string[]) => lab.cli(args, lab.keyed);
  return Object.assign(lab, {
    run,
    /** Replaces fields of a host's entry in the inventory. */
    list(hostname: string, fields: object) {
      const inventory = JSON.parse(readFileSync(file, "utf8"));
      lab.write("hosts.json", JSON.stringify({ ...inventory, [hostname]: { ...inventory[hostname], ...fields } }));
    },
    /** Puts a value into the admin's vault, and returns the command that prints it. */
    vault: (name: string, value: string | Uint8Array) => `cat ${lab.write(`vault/${name}`, value)}`,
    push: (...args: string[]) => run("secrets", "push", ...args, "--json"),
    async states(hostname = "web1") {
      const { secrets } = (await run("secrets", "status", hostname, "--json")).json.hosts[0];
      return Object.fromEntries(secrets.map(({ name, state }) => [name, state]));
    },
    installed(name: string, hostname = "web1") {
      const path = `${lab.hosts[hostname].root}/run/secrets/${name}`;
      return existsSync(path) ? readFileSync(path, "latin1") : undefined;
    },
  });
}
