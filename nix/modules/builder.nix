{ config, lib, pkgs, ... }:
let
  prefix = "services.homelab-deploy.builder";
  cfg = config.services.homelab-deploy.builder;
  user = "homelab-deploy-builder";
  inherit (import ./options.nix lib) flakeUrlAssertions hasCredentials staysOutOfStore;
  inherit (import ../units/common.nix) literal;

  serves = cfg.cacheAddress != null;
  port = lib.toInt (lib.last (lib.splitString ":" cfg.cacheAddress));
  addressIs = pattern: serves && builtins.match pattern cfg.cacheAddress != null;
  # An address that is every interface, or loopback, does not tell hosts where to go.
  needsUrl = !serves || addressIs "((0\\.0\\.0\\.0|\\[::1?]|127\\.[0-9.]+|localhost)?:)?[0-9]+";
  copyDirs = lib.optionals (lib.hasPrefix "file://" (toString cfg.copyTo)) (builtins.match "file://([^?]+).*" cfg.copyTo);
  stateDirs = lib.optional (cfg.stateDir != null) cfg.stateDir;
  ownDir = mode: dir: "d ${literal (builtins.toJSON dir)} ${mode} ${user} ${user} -";
  check = assertion: message: { inherit assertion; message = "${prefix}${message}"; };
in
{
  imports = [ ./builder-options.nix ];

  config = lib.mkIf cfg.enable {
    assertions = map (staysOutOfStore prefix cfg) [ "nkeyFile" "tlsKey" "environmentFile" ] ++ flakeUrlAssertions prefix cfg ++ [
      (check ((cfg.nkeyFile == null) != (cfg.nkeyCommand == null)) " needs exactly one of nkeyFile and nkeyCommand.")
      (check ((cfg.tlsCert == null) == (cfg.tlsKey == null)) ": mutual TLS needs both tlsCert and tlsKey.")
      (check (!serves || cfg.copyTo == null) ": cacheAddress and copyTo are two caches. Keep one.")
      (check (serves || cfg.copyTo != null || cfg.environmentFile != null) " has no cache. Set cacheAddress or copyTo.")
      (check (cfg.cacheUrl != null || !needsUrl) ".cacheUrl must say where hosts find the cache, such as \"http://builder.lan:8472\".")
      (check (!serves || (port >= 1024 && port <= 65535)) ".cacheAddress needs a port from 1024 to 65535, because the builder has no privilege.")
      (check (serves || !cfg.openFirewall) ".openFirewall has no port to open without cacheAddress.")
      (check (!hasCredentials cfg.copyTo)
        ".copyTo would put credentials into the Nix store. Set HOMELAB_DEPLOY_COPY_TO in environmentFile instead, and cacheAddress to null.")
      (check (!hasCredentials cfg.cacheUrl) ".cacheUrl must hold no credentials. Hosts take those from Nix's netrc-file.")
      (check (!(cfg.environment ? PATH)) ".environment cannot set PATH. Use extraPackages.")
    ];

    systemd.services.homelab-deploy-builder = import ../units/builder.nix {
      inherit cfg;
      writable = stateDirs ++ copyDirs;
      hostEnvironment = config.nix.envVars // config.networking.proxy.envVars;
      tools = cfg.extraPackages ++ [
        config.nix.package.out
        config.programs.ssh.package
        pkgs.coreutils
        pkgs.gitMinimal
        pkgs.gnutar
        pkgs.gzip
        pkgs.xz.bin
      ];
    };
    systemd.tmpfiles.rules = map (ownDir "0700") stateDirs ++ map (ownDir "0755") copyDirs;

    # ssh finds its keys through the account's home, and not through HOME.
    users.users.${user} = { isSystemUser = true; group = user; home = "/var/lib/${user}"; };
    users.groups.${user} = { };
    # Allowed and not trusted, which would be as good as root.
    nix.settings.extra-allowed-users = [ user ];
    networking.firewall.allowedTCPPorts = lib.optional (serves && cfg.openFirewall) port;
  };
}
