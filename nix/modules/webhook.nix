{ config, lib, pkgs, homelabDeployPackages, ... }:
let
  inherit (lib) types;
  inherit (import ./options.nix lib) client optional secretsAssertions withDefault;
  inherit (config.services.homelab-deploy) listener;
  prefix = "services.homelab-deploy.webhook";
  cfg = config.services.homelab-deploy.webhook;
  toml = pkgs.formats.toml { };
in
{
  options.services.homelab-deploy.webhook = client { package = homelabDeployPackages.hd-deploy; packageName = "hd-deploy"; inherit listener; } // {
    enable = lib.mkEnableOption "deploys on a push";
    httpAddress = withDefault types.str "127.0.0.1:8470" "Where to listen.";
    secretFile = optional types.path "The secret of the forges' webhooks.";
    tokenFile = optional types.path "CI's bearer token.";
    hooks = withDefault (types.listOf toml.type) [ ] "The `[[webhooks]]` entries: repository, branch, target and deploy options.";
    settings = withDefault toml.type { } "The rest of the config file, such as hosts, aliases and tiers.";
  };

  config = lib.mkIf cfg.enable {
    assertions = secretsAssertions prefix cfg [ "secretFile" "tokenFile" ] ++ [
      { assertion = cfg.secretFile != null || cfg.tokenFile != null; message = "${prefix} needs a secretFile or a tokenFile."; }
      { assertion = cfg.hooks != [ ]; message = "${prefix}.hooks is empty."; }
    ];
    systemd.services.homelab-deploy-webhook = import ../units/webhook.nix {
      inherit cfg;
      configFile = toml.generate "homelab-deploy-webhook.toml" (cfg.settings // { webhooks = cfg.hooks; });
    };
  };
}
