{ config, lib, utils, ... }:
let
  inherit (config.services.homelab-deploy) listener secrets;
  parts = import ../units/secrets.nix { inherit listener secrets; };
  manifestFile = builtins.toFile "homelab-deploy-secrets.json" parts.manifest;
  usersComeLater = config.systemd.sysusers.enable or false || config.services.userborn.enable or false;

  isUnder = dir: path: lib.hasPrefix "${lib.removeSuffix "/" (toString dir)}/" "${path}/";
  mounts = lib.attrValues config.fileSystems;
  # The secrets are installed before these are mounted, and would lie hidden beneath them.
  lateMounts = lib.filter (dir: !lib.elem dir (utils.pathsNeededForBoot ++ [ "/run" ]))
    (map (mount: mount.mountPoint) (lib.filter (mount: !mount.neededForBoot) mounts)
      ++ map (mount: mount.where) (lib.filter (mount: mount.enable) config.systemd.mounts));
  isRemote = mount: lib.elem "_netdev" mount.options || builtins.match "nfs4?|cifs|smb3|ceph|glusterfs|(fuse\\.)?sshfs" mount.fsType != null;
  # The listener has a /tmp of its own, and could not see a file there.
  offLimits = [ builtins.storeDir "/tmp" "/var/tmp" parts.stateDir ] ++ lib.optional (listener.nkeyFile != null) listener.nkeyFile;

  check = name: assertion: message: { inherit assertion; message = "services.homelab-deploy.secrets.${name}${message}"; };
  exists = accounts: name: builtins.match "[0-9]+" name != null || lib.any (each: each.name == name) (lib.attrValues accounts);
  checksOf = name: { command, path, owner, group, ... }: [
    (check name (builtins.match "[A-Za-z0-9][A-Za-z0-9_.-]{0,127}" name != null && name != "constructor" && name != "prototype")
      " needs another name, of letters, digits and - _ .")
    (check name (builtins.match "[[:space:]]*" command == null) ".command is empty.")
    (check name (builtins.match "(/[^/]+)+" path != null && builtins.match ".*/\\.\\.?(/.*)?" path == null)
      ".path must be a file's absolute path, with no . or .. in it.")
    (check name (!lib.any (dir: isUnder dir path) offLimits)
      ".path must not be in the Nix store, /tmp or the listener's state directory, or be the listener's key.")
    (check name (!lib.any (dir: isUnder dir path) lateMounts)
      ".path is on a file system that is mounted too late. Keep the default path, or choose one on a file system with neededForBoot, such as /persist itself.")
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
      assertions = lib.concatLists (lib.mapAttrsToList checksOf secrets) ++ lib.optional (secrets != { }) {
        assertion = !lib.any (mount: isRemote mount && mount.mountPoint != "/" && isUnder mount.mountPoint parts.stateDir) mounts;
        message = "services.homelab-deploy.secrets are installed before the network is up, so the listener's stateDir must be local.";
      };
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
