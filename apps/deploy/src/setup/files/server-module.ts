// nats-server.nix: a NixOS module for the NATS server. It needs nothing from our flake.
import type { Connection } from "../connection.ts";
import type { ServerTls } from "../init-json.ts";
import type { NatsUser } from "../permissions.ts";
import { ACCOUNT, nixEntries } from "./nats-users.ts";
import { toNix } from "./nix-text.ts";
import { NOTICE } from "./notice.ts";

const CREDENTIALS = "/run/credentials/nats.service";

export function serverModule(users: NatsUser[], connection: Connection): string {
  const { serverTls, tlsFirst } = connection;
  const port = directPort(connection);
  const parts = [
    "  services.nats.enable = true;",
    port === undefined
      ? "  # Clients come through a proxy or a WebSocket, so no port is opened here."
      : `  services.nats.port = lib.mkDefault ${port};\n  networking.firewall.allowedTCPPorts = [ config.services.nats.port ];`,
    serverTls && tlsSettings(serverTls, tlsFirst),
    `
  # In an account of their own: the server's other users stay as they are, and cannot reach the fleet's subjects.
  services.nats.settings.accounts.${ACCOUNT}.users = [\n${nixEntries(users)}\n  ];`,
  ];
  return `${NOTICE}
# Import it on the NATS server, instead of nats-users.nix. Clients that connect without logging in are then refused.
{ config, lib, ${serverTls ? "options, " : ""}... }:
{
${parts.filter(Boolean).join("\n")}
}
`;
}

/** The port that clients dial, unless something else than the server's NATS port answers there. */
export function directPort({ urls: [url = ""], tlsFirst, serverTls }: Connection): number | undefined {
  const [, port] = /^(?:nats|tls):.*:(\d+)$/.exec(url) ?? [];
  return port === undefined || (tlsFirst && !serverTls) ? undefined : Number(port);
}

function tlsSettings(tls: ServerTls, tlsFirst: boolean): string {
  const settings = {
    cert_file: `${CREDENTIALS}/cert.pem`,
    key_file: `${CREDENTIALS}/key.pem`,
    handshake_first: tlsFirst || undefined,
  };
  return `
  services.nats.settings.tls = ${toNix(settings, "  ")};
  # Newer NixOS checks the config while it builds, where the certificate cannot be read.
  imports = lib.singleton { services.nats = lib.optionalAttrs (options.services.nats ? validateConfig) { validateConfig = false; }; };

  # systemd hands the server copies when it starts, so the files keep their owner and mode. A new certificate needs a restart.
${"acme" in tls ? fromAcme(tls.acme) : fromFiles(tls.cert, tls.key)}`;
}

function fromFiles(cert: string, key: string): string {
  return `  systemd.services.nats.serviceConfig.LoadCredential = ${toNix([`cert.pem:${cert}`, `key.pem:${key}`])};`;
}

function fromAcme(domain: string): string {
  const [name, units] = [toNix(domain), toNix([`acme-${domain}.service`])];
  return `  systemd.services.nats = {
    wants = ${units};
    after = ${units};
    serviceConfig.LoadCredential =
      let inherit (config.security.acme.certs.${name}) directory;
      in [ "cert.pem:\${directory}/fullchain.pem" "key.pem:\${directory}/key.pem" ];
  };
  security.acme.certs.${name}.postRun = "systemctl --no-block restart nats.service";`;
}
