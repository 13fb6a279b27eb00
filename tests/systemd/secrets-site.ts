import { evalNix, toNix } from "../lab/nix.ts";
import { REPOSITORY } from "../lab/processes.ts";
import type { Site } from "./site.ts";
import { renderService } from "./unit-file.ts";

export const PATH = "/run/homelab-deploy/secrets/db";

export const unit = (script, { wantedBy = ["multi-user.target"], ...unitConfig } = {}, more = {}) =>
  renderService({ wantedBy, unitConfig, serviceConfig: { ExecStart: `/bin/sh -ec '${script}'`, ...more } });

/** A system with the manifest, activation script and unit that the Nix code generates. */
export async function systemWith(site: Site, note: string, secrets: object, units: object, healthTimeout = 2) {
  // The stand-in's store paths are not known beforehand, and its units' directory is what outlasts a boot.
  const atBoot = `/etc/systemd/system/secrets-${note}.json`;
  const { manifest, script, service } = await evalNix(
    site,
    `with import ${REPOSITORY}/nix/units/secrets.nix ${toNix({ secrets, listener: { package: "/opt/hd" } })};
    { inherit manifest; script = activationScript "MANIFEST"; service = service "${atBoot}"; }`,
  );
  const has = Object.keys(secrets).length > 0;
  return {
    note,
    listener: { healthTimeout, ignoreUnits: ["ignored.service"] },
    files: { [atBoot.slice(1)]: manifest, ...(has && { "etc/homelab-deploy/secrets.json": manifest }) },
    activate: `id app || useradd --system app\n${script.replace("MANIFEST", `'"$system"'${atBoot}`)}`,
    units: { ...units, ...(has && { "homelab-deploy-secrets.service": renderService(service) }) },
  };
}

export function adminOf(site: Site) {
  const entry = { tier: "test", key: site.nats.publicKeys.get("listener"), secrets: { db: `cat ${site.path("db")}` } };
  const env = { HOMELAB_DEPLOY_INVENTORY: site.write("hosts.json", JSON.stringify({ web1: entry })) };
  const ask = async (...args) => (await site.spawn([...args, "--json"], env).exited).json.hosts[0];
  const push = (value) => {
    site.write("db", `${value}\n`);
    return ask("secrets", "push", "web1");
  };
  return { ask, push };
}
