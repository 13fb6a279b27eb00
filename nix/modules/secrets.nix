{ config, lib, ... }:
let
  inherit (config.services.homelab-deploy) listener secrets;
  parts = import ../units/secrets.nix { inherit listener secrets; };
  manifestFile = builtins.toFile "homelab-deploy-secrets.json" parts.manifest;
  usersComeLater = config.systemd.sysusers.enable or false || config.services.userborn.enable or false;

  check = name: assertion: message: { inherit assertion; message = "services.homelab-deploy.secrets.${name}${message}"; };
  exists = accounts: name: builtins.match "[0-9]+" name != null || lib.any (each: each.name == name) (lib.attrValues accounts);
  checksOf = name: { command, path, owner, group, ... }: [
    (check name (builtins.match "[A-Za-z0-9][A-Za-z0-9_.-]{0,127}" name != null && name != "constructor" && name != "prototype")
      " needs another name, of letters, digits and - _ .")
    (check name (builtins.match "[[:space:]]*" command == null) ".command is empty.")
    (check name (builtins.match "(/[^/]+)+" path != null && builtins.match ".*/\\.\\.?(/.*)?" path == null)
      ".path must be a file's absolute path, with no . or .. in it.")
    (check name (!lib.hasPrefix "${builtins.storeDir}/" path) ".path must not be in the Nix store, where every user can read it.")
    (check name (lib.count (other: other.path == path || lib.hasPrefix "${path}/" other.path) (lib.attrValues secrets) == 1)
      ".path is also the path, or a directory, of another secret.")
    (check name (exists config.users.users owner)
      ".owner is not in users.users. A service with DynamicUser takes root's file through LoadCredential.")
    (check name (group == null || exists config.users.groups group) ".group is not in users.groups.")
  ];
in
{
  imports = [ ./secrets-options.nix ];

  config = lib.mkMerge [
    {
      assertions = lib.concatLists (lib.mapAttrsToList checksOf secrets);
      # No error: a VM or an installer image often shares a host's modules.
      warnings = lib.optional (secrets != { } && !listener.enable)
        "services.homelab-deploy.secrets are not installed, because the listener is not enabled.";
    }

    (lib.mkIf (listener.enable && (secrets == { } || !usersComeLater)) {
      system.activationScripts.homelab-deploy-secrets = {
        deps = [ "specialfs" "users" "groups" ];
        text = parts.activationScript manifestFile;
      };
    })

    (lib.mkIf (listener.enable && secrets != { }) {
      # A job reads this in a system that it has built, to see what that needs.
      environment.etc."homelab-deploy/secrets.json".source = manifestFile;
      systemd.services.homelab-deploy-secrets = parts.service manifestFile;
    })
  ];
}
