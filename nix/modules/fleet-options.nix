# The facts that `hd-deploy init` writes into fleet.nix.
{ lib, ... }:
let
  inherit (lib) mkOption types;
  inherit (import ./options.nix lib) connection list optional publicKey trustedKeys withDefault;

  host.options = {
    inherit publicKey trustedKeys;
    inherit (connection) nkeyFile;
    tier = mkOption { type = types.enum [ "test" "prod" ]; description = "The host's tier."; };
    role = optional types.str "The host's role.";
    labels = withDefault (types.attrsOf types.str) { } "Labels to select the host by.";
  };
in
{
  options.services.homelab-deploy.fleet = {
    inherit (connection) natsUrl tlsCa tlsFirst discoverSubject;
    deploySubjects = list "The subjects that hosts listen on, as templates.";
    flakeUrl = optional types.str "The flake's git repository.";
    builderKeys = withDefault (types.listOf (types.strMatching "U[A-Z2-7]{55}")) [ ]
      "Builders' public keys. With any, each host that runs no builder downloads its systems.";
    hosts = withDefault (types.attrsOf (types.submodule host)) { }
      "The fleet's hosts. The entry with the listener's hostname enables it, and gives its defaults.";
  };
}
