{ config, lib, pkgs, ... }:
let
  prefix = "services.homelab-deploy.listener";
  cfg = config.services.homelab-deploy.listener;
  inherit (import ./options.nix lib) flakeUrlAssertions staysOutOfStore;

  isName = name: builtins.match "[A-Za-z0-9_][A-Za-z0-9_-]{0,62}" name != null && name != "all" && name != "role";
  isBranch = name: builtins.match "[A-Za-z0-9_][A-Za-z0-9_./-]{0,254}" name != null
    && builtins.match "refs/.*|[0-9a-fA-F]{40}|.*(\\.\\.|/[/.]|\\.lock/).*|.*([/.]|\\.lock)" name == null;
  # Whether rebuildArgs hold one of these flags, with a value other than those that make it do nothing.
  passes = flags: harmless:
    let words = lib.concatMap (lib.splitString "=") cfg.rebuildArgs;
    in lib.any lib.id (lib.zipListsWith (word: next: lib.elem word flags && !lib.elem next harmless) words (lib.drop 1 words ++ [ null ]));
  needsOwnActivation = passes [ "--install-bootloader" "--install-grub" "--use-remote-sudo" "--sudo" "--target-host" ] [ ];
  isImpure = passes [ "--impure" "--override-input" "--override-flake" "--update-input" "--recreate-lock-file" "--no-write-lock-file" "--no-pure-eval" "pure-eval" ] [ ];
  check = assertion: message: { inherit assertion; message = "${prefix}${message}"; };
in
{
  imports = [ ./listener-options.nix ];

  config = lib.mkIf cfg.enable {
    # A listener that refuses its flags cannot take the deploy that would mend them.
    assertions = map (staysOutOfStore prefix cfg) [ "nkeyFile" "tlsKey" "environmentFile" ] ++ flakeUrlAssertions prefix cfg ++ [
      (check ((cfg.nkeyFile == null) != (cfg.nkeyCommand == null)) " needs exactly one of nkeyFile and nkeyCommand.")
      (check (lib.all isName (builtins.attrNames cfg.trustedKeys)) ".trustedKeys must have names of letters, digits, - and _.")
      (check (isName cfg.hostname && (cfg.role == null || isName cfg.role))
        ": hostname and role must be letters, digits, - and _, and neither \"all\" nor \"role\".")
      (check (cfg.follow == null || isBranch (lib.removePrefix "refs/heads/" cfg.follow))
        ".follow must be a branch's name, of letters, digits and - _ . /.")
      (check (!passes [ "--build-host" "--target-host" ] [ "" "localhost" ])
        ".rebuildArgs cannot name another host: every deploy would fail. To build elsewhere, use nix.buildMachines.")
      (check (!passes [ "--profile-name" "-p" ] [ "system" ] && !passes [ "--rollback" "--store-path" ] [ ])
        ".rebuildArgs cannot choose a profile or a system: every deploy would fail.")
      (check (!lib.elem (lib.last ([ "" ] ++ cfg.rebuildArgs)) [ "--specialisation" "-c" ])
        ".rebuildArgs name no specialisation. Use the option specialisation.")
      (check (cfg.activation != "direct" || !needsOwnActivation)
        ".rebuildArgs hold a flag that only activation = \"nixos-rebuild\" can honour.")
      (check (cfg.builderKeys == [ ] || !(cfg.activation == "nixos-rebuild" || needsOwnActivation || isImpure))
        ": its activation or rebuildArgs need this host to evaluate, which builderKeys spares it. Set builderKeys = [ ] here.")
      (check (cfg.builderKeys != [ ] || !cfg.buildFallback)
        ".buildFallback is for a host with builderKeys. A builder's own machine has none, because it always builds by itself.")
      (check (!(cfg.environment ? PATH)) ".environment cannot set PATH. Use extraPackages.")
      (check ((cfg.tlsCert == null) == (cfg.tlsKey == null)) ": mutual TLS needs both tlsCert and tlsKey.")
    ];

    systemd.services.homelab-deploy-listener = import ../units/listener.nix {
      inherit cfg;
      usesSshHostKey = lib.elem cfg.nkeyFile (map (key: toString key.path) (config.services.openssh.hostKeys or [ ]));
      hostEnvironment = config.nix.envVars // config.networking.proxy.envVars;
      tools = cfg.extraPackages ++ [
        config.system.build.nixos-rebuild
        config.nix.package.out
        config.programs.ssh.package
        config.systemd.package
        pkgs.coreutils
        pkgs.gitMinimal
        pkgs.gnutar
        pkgs.gzip
        pkgs.xz.bin
        # For health commands and hooks, and it follows the switch.
        "/run/current-system/sw"
      ];
    };

    systemd.tmpfiles.rules = lib.optional (cfg.stateDir != null)
      "d ${(import ../units/common.nix).literal (builtins.toJSON cfg.stateDir)} 0700 root root -";
  };
}
