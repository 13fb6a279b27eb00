# The value of systemd.services.homelab-deploy-webhook.
{ cfg, configFile }:
let common = import ./common.nix;
in import ./client.nix {
  name = "homelab-deploy-webhook";
  description = "homelab-deploy webhook receiver";
  inherit cfg;
  command = [ "${cfg.package}/bin/hd-deploy" "serve" "--config=${configFile}" ] ++ common.arguments { httpAddress = "http-address"; } cfg;
  secrets = { secret-file = cfg.secretFile or null; token-file = cfg.tokenFile or null; };
  service = common.daemon;
}
