import { join } from "node:path";
import { DEFAULT_DISCOVER_SUBJECT, plural, templatesUnder } from "@homelab-deploy/protocol";
import type { FleetDir } from "./fleet-dir.ts";

export function nextSteps(
  { dir, natsUrl, root, hosts, publicKeys, createdKeys }: FleetDir,
  defaultConfig: string,
): string {
  const entries = Object.entries(hosts);
  const [hostname, host] = entries.find(([name]) => createdKeys.includes(`host-${name}`)) ?? entries[0] ?? [];
  const config = join(dir, "config.toml");
  const subjects = templatesUnder(root).map((template) => `"${template}"`);
  const options = [
    "enable = true;",
    `tier = "${host?.tier}";`,
    host?.role && `role = "${host.role}";`,
    `natsUrl = "${natsUrl}";`,
    'nkeyFile = "/run/secrets/homelab-deploy.nkey";',
    'flakeUrl = "git+https://…";',
    ...(`${root}.discover` === DEFAULT_DISCOVER_SUBJECT
      ? []
      : [`discoverSubject = "${root}.discover";`, `deploySubjects = [ ${subjects.join(" ")} ];`]),
    `trustedKeys.admin = "${publicKeys.admin}";`,
    `${host?.tier === "test" ? "" : "# "}trustedKeys.mcp = "${publicKeys.mcp}"; # on test hosts only`,
  ];
  const kept = Object.keys(publicKeys).length - createdKeys.length;
  return `Set up ${plural(entries.length, "host")} in ${dir}: ${plural(createdKeys.length, "new key")}${kept > 0 ? `, ${kept} kept` : ""}. git ignores keys/.

1. Give NATS the users, and reload it. Copy one of these to the server:
     nats-users.conf    in its config:  include "nats-users.conf"
     nats-users.nix     on NixOS:       services.nats.settings = import ./nats-users.nix;

2. Put each keys/host-NAME.nkey on its host, with sops-nix, agenix or by hand, and switch it once. For ${hostname}:
     services.homelab-deploy.listener = {
${options
  .filter(Boolean)
  .map((line) => `       ${line}`)
  .join("\n")}
     };

3. Check everything, then deploy:${natsUrl.includes("127.0.0.1") ? "\n     # If NATS is on another machine, run init again with --nats-url." : ""}${config === defaultConfig ? "" : `\n     export HOMELAB_DEPLOY_CONFIG=${Bun.$.escape(config)}`}
     hd-deploy doctor
     hd-deploy deploy ${hostname}

4. For an assistant, add mcp.json to its MCP servers. Its key reaches test hosts only.`;
}
