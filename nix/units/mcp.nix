# The value of systemd.services.homelab-deploy-mcp.
{ cfg, configFile }:
let
  common = import ./common.nix;
  adminKey = cfg.adminNkeyFile or null;
  flags = {
    httpAddress = "http-address";
    httpCert = "http-cert";
    allowedOrigins = "allowed-origins";
    allowedHosts = "allowed-hosts";
    sessionTimeout = "session-timeout";
    maxSessions = "max-sessions";
  };
in
import ./client.nix {
  name = "homelab-deploy-mcp";
  description = "homelab-deploy MCP server";
  inherit cfg;
  command = [ "${cfg.package}/bin/hd-mcp" "--transport=http" "--config=${configFile}" ]
    ++ common.argument "enable-admin" (adminKey != null)
    ++ common.arguments flags cfg;
  secrets = { admin-nkey-file = adminKey; token-file = cfg.tokenFile or null; http-key = cfg.httpKey or null; };
  service = common.daemon;
}
