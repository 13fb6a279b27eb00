# How a host's secrets get into place. `secrets` holds the declarations, and `listener` the listener's options.
{ secrets, listener }:
let
  common = import ./common.nix;
  stateDir = if listener.stateDir or null == null then "/var/lib/homelab-deploy" else listener.stateDir;
  quote = word: "'${builtins.replaceStrings [ "'" ] [ "'\\''" ] word}'";
  # A command is for the admin's machine, and stays out of the host's store.
  manifest = builtins.toJSON (builtins.mapAttrs (_: secret: removeAttrs secret [ "command" ]) secrets);
  # A deploy has checked that nothing is missing. A first switch by hand has to go through, or no listener could take the push.
  command = manifestFile: [ "${listener.package}/bin/hd-listener" "install-secrets" ] ++ common.arguments
    { manifestFile = "manifest"; stateDir = "state-dir"; systemRoot = "system-root"; allowMissing = "allow-missing"; }
    { inherit manifestFile stateDir; systemRoot = listener.systemRoot or null; allowMissing = true; };
in
{
  inherit manifest stateDir;

  # Without secrets it only has to remove the files of an earlier system.
  activationScript = manifestFile: ''
    if ${if secrets == { } then "[ -e ${quote "${stateDir}/secrets-installed.json"} ]" else "true"}; then
      ${toString (map quote (command manifestFile))}
    fi
  '';

  # The activation script comes too early where the state directory is mounted late, or a service makes the users.
  service = manifestFile: {
    description = "homelab-deploy secrets";
    wantedBy = [ "sysinit.target" ];
    requiredBy = [ "sysinit-reactivation.target" ];
    before = [ "sysinit.target" "sysinit-reactivation.target" ];
    after = [ "local-fs.target" "systemd-sysusers.service" "userborn.service" "systemd-tmpfiles-setup.service" ];
    unitConfig = { DefaultDependencies = false; RequiresMountsFor = common.literal (builtins.toJSON stateDir); };
    serviceConfig = { Type = "oneshot"; RemainAfterExit = true; ExecStart = common.commandLine (command manifestFile); };
  };
}
