{ config, lib, pkgs, homelabDeployPackages, ... }:
let
  inherit (lib) types;
  inherit (import ./options.nix lib) client duration list optional secretsAssertions withDefault;
  inherit (config.services.homelab-deploy) listener;
  prefix = "services.homelab-deploy.mcp";
  cfg = config.services.homelab-deploy.mcp;
  toml = pkgs.formats.toml { };
  onLoopback = builtins.match "((127\\.[0-9.]+|localhost|\\[::1])?:)?[0-9]+" cfg.httpAddress != null;
in
{
  options.services.homelab-deploy.mcp = client { package = homelabDeployPackages.hd-mcp; packageName = "hd-mcp"; inherit listener; } // {
    enable = lib.mkEnableOption "the MCP server, over HTTP";
    httpAddress = withDefault types.str "127.0.0.1:8471" "Where to listen.";
    tokenFile = optional types.path "The bearer token that clients must send.";
    adminNkeyFile = optional types.path "The admin's key. Setting it offers the tools that can reach prod.";
    httpCert = optional types.path "A certificate that every user may read, to serve HTTPS.";
    httpKey = optional types.path "The key of `httpCert`.";
    allowedOrigins = list "Web pages that may call.";
    allowedHosts = list "Names that clients may use, besides localhost and addresses.";
    sessionTimeout = optional duration "How long an unused session stays in memory; 30 minutes unless set.";
    maxSessions = optional types.ints.positive "How many sessions there may be; 32 unless set.";
    settings = withDefault toml.type { } "The config file, for branch, hosts and tiers.";
  };

  config = lib.mkIf cfg.enable {
    assertions = secretsAssertions prefix cfg [ "tokenFile" "adminNkeyFile" "httpKey" ] ++ [{
      assertion = cfg.tokenFile != null || (onLoopback && cfg.adminNkeyFile == null);
      message = "${prefix} needs a tokenFile off loopback, and with adminNkeyFile.";
    }];
    systemd.services.homelab-deploy-mcp = import ../units/mcp.nix {
      inherit cfg;
      configFile = toml.generate "homelab-deploy-mcp.toml" cfg.settings;
    };
  };
}
