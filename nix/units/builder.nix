# The value of systemd.services.homelab-deploy-builder.
# `cfg` holds the builder's options, `tools` the packages for its PATH, and `hostEnvironment` the host's Nix and proxy variables.
# `writable` lists the directories that it needs besides those that systemd makes.
{ cfg, tools, hostEnvironment ? { }, writable ? [ ] }:
let
  common = import ./common.nix;
  name = "homelab-deploy-builder";
  flags = import ./builder-flags.nix;
  secrets = builtins.filter (option: cfg.${option} or null != null) [ "nkeyFile" "tlsKey" ];
  asCredential = option: { name = option; value = "/run/credentials/${name}.service/${flags.${option}}"; };
  after = [ "network-online.target" "nix-daemon.socket" ] ++ cfg.after or [ ];
  environmentFile = cfg.environmentFile or null;
  defaults = { HOME = "/var/lib/${name}"; XDG_CACHE_HOME = "/var/cache/${name}"; NIX_REMOTE = "daemon"; };
in
common.daemon // {
  description = "homelab-deploy builder";
  inherit after;
  wants = after;
  path = tools;
  environment = common.environment (hostEnvironment // defaults // cfg.environment or { });

  serviceConfig = common.hardening // common.daemon.serviceConfig // {
    ExecStart = common.commandLine ([ "${cfg.package}/bin/hd-listener" "builder" ]
      ++ common.arguments flags (cfg // builtins.listToAttrs (map asCredential secrets)));
    LoadCredential = map (option: "${flags.${option}}:${common.literal cfg.${option}}") secrets;
    EnvironmentFile = if environmentFile == null then [ ] else [ (common.literal environmentFile) ];

    # Not a DynamicUser: it owns a cache directory that a web server reads, and nix.conf names it.
    User = name;
    Group = name;
    StateDirectory = name;
    StateDirectoryMode = "0700";
    CacheDirectory = name;
    CacheDirectoryMode = "0700";
    ReadWritePaths = map (dir: common.literal (builtins.toJSON dir)) writable;
    # For that web server. Everything else lies in directories that only this user can enter.
    UMask = "0022";

    CapabilityBoundingSet = "";
    PrivateUsers = true;
    ProtectHome = true;
    ProtectProc = "invisible";
    RemoveIPC = true;
    # An evaluation that runs out of memory fails one build, and the other hosts keep their places.
    OOMPolicy = "continue";
  };
}
