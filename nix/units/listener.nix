# The value of systemd.services.homelab-deploy-listener.
# `cfg` holds the listener's options, `tools` the packages for its PATH, and `hostEnvironment` the host's Nix and proxy variables.
{ cfg, tools, hostEnvironment ? { }, usesSshHostKey ? false }:
let
  common = import ./common.nix;
  after = [ "network-online.target" ] ++ cfg.after or [ ];
  stateDir = cfg.stateDir or null;
  environmentFile = cfg.environmentFile or null;
  named = keys: map (name: "${keys.${name}}=${name}") (builtins.attrNames keys);
  options = cfg // { trustedKeys = named (cfg.trustedKeys or { }); };
  defaults = { HOME = "/root"; XDG_CACHE_HOME = "/var/cache/homelab-deploy"; };
in
common.daemon // {
  description = "homelab-deploy listener";
  # NixOS makes the host keys in sshd-keygen, and older releases as sshd starts. Neither unit is pulled in.
  after = after ++ (if usesSshHostKey then [ "sshd-keygen.service" "sshd.service" ] else [ ]);
  # Not `requires`: the listener waits for a key by itself, and must not go down with the unit that fetches it.
  wants = after;

  # Jobs run with this PATH and environment too.
  path = tools;
  environment = common.environment (hostEnvironment // defaults // cfg.environment or { });

  # ProtectProc and ProcSubset are missing because the listener watches its jobs in /proc.
  serviceConfig = common.hardening // common.daemon.serviceConfig // {
    ExecStart = common.commandLine
      ([ "${cfg.package}/bin/hd-listener" ] ++ common.arguments (import ./listener-flags.nix) options);
    EnvironmentFile = if environmentFile == null then [ ] else [ (common.literal environmentFile) ];
    StateDirectory = "homelab-deploy";
    StateDirectoryMode = "0700";
    CacheDirectory = "homelab-deploy";
    CacheDirectoryMode = "0700";
    ReadWritePaths = if stateDir == null then [ ] else [ (common.literal (builtins.toJSON stateDir)) ];
    ProtectHome = "read-only";
    # It is root only so that systemd will start its jobs. This lets it read a key that another user owns.
    CapabilityBoundingSet = "CAP_DAC_READ_SEARCH";
  };
}
