// fleet.nix holds only facts. nix/modules/fleet.nix turns them into each host's options.
import { templatesUnder } from "@homelab-deploy/protocol";
import { SSH_HOST_KEY_FILE } from "../keys/ssh-lines.ts";
import type { FleetHost, FleetPlan } from "../plan.ts";
import { NixCode, type NixValue, toNix } from "./nix-text.ts";
import { NOTICE } from "./notice.ts";

export const SEED_FILE_ON_HOST = "/run/secrets/homelab-deploy.nkey";
/** The default in nix/modules/fleet.nix. */
export const SEED_FILE_ON_BUILDER = "/run/secrets/homelab-deploy-builder.nkey";

export function fleetModule({ connection, flake, hosts, keys }: FleetPlan): string {
  const { urls, root, caCertificates, tlsFirst } = connection;
  const entry = ({ tier, role, labels = {}, key, hasSeed }: FleetHost): NixValue => ({
    tier,
    role,
    labels,
    nkeyFile: hasSeed ? SEED_FILE_ON_HOST : SSH_HOST_KEY_FILE,
    publicKey: key,
    trustedKeys: { admin: keys.admin.key, mcp: tier === "test" ? keys.mcp.key : undefined, webhook: keys.webhook.key },
  });
  const facts = {
    natsUrl: urls.join(),
    tlsCa: caCertificates && new NixCode(`builtins.toFile "nats-ca.pem" ${toNix(caCertificates)}`),
    tlsFirst,
    discoverSubject: `${root}.discover`,
    deploySubjects: templatesUnder(root),
    flakeUrl: flake.url ?? null,
    builderKeys: keys.builder && [keys.builder.key],
    hosts: Object.fromEntries(hosts.map((host) => [host.hostname, entry(host)])),
  };
  return `${NOTICE}
# Every host imports it beside homelab-deploy.nixosModules.default, and takes the entry with its hostname.
# To change something on one host, set the option under services.homelab-deploy.listener there.
{
  services.homelab-deploy.fleet = ${toNix(facts, "  ")};
}
`;
}
