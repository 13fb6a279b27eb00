# Evaluates the flake and its modules with nixpkgs' real `lib`. The rest of nixpkgs and NixOS is declared here.
libPath:
let
  lib = import libPath;
  inherit (lib) mkOption types;
  package = name: rec { type = "derivation"; inherit name; outPath = "/pkgs/${name}"; out = { inherit outPath; }; bin = out; };

  pkgsFor = system: lib.fix (pkgs:
    lib.genAttrs [ "coreutils" "gitMinimal" "gnutar" "gzip" "xz" "patchelf" "unzip" ] package // {
      inherit lib;
      bun = package "bun" // { version = "1.4.2"; };
      stdenv = pkgs.stdenvNoCC;
      stdenvNoCC = { hostPlatform = lib.systems.elaborate system; mkDerivation = attrs: attrs // package (attrs.pname or attrs.name); };
      symlinkJoin = attrs: attrs // package attrs.name;
      formats.toml = _: { type = types.anything; generate = name: value: builtins.toFile name (builtins.toJSON value); };
      callPackage = lib.callPackageWith pkgs;
    });

  nixpkgs = { inherit lib; legacyPackages = lib.genAttrs [ "x86_64-linux" "aarch64-linux" "x86_64-darwin" "aarch64-darwin" ] pkgsFor; };
  flake = (import ../../flake.nix).outputs { self = flake; inherit nixpkgs; };

  given = default: mkOption { type = types.unspecified; inherit default; };
  nixos.options = {
    assertions = mkOption { type = types.listOf types.unspecified; default = [ ]; };
    warnings = mkOption { type = types.listOf types.str; default = [ ]; };
    environment.etc = mkOption { type = types.attrsOf types.unspecified; default = { }; };
    networking.hostName = given "nixos";
    networking.firewall.allowedTCPPorts = given [ ];
    networking.proxy.envVars = given { };
    nix.envVars = given { };
    nix.package = given (package "nix");
    nix.settings = given { };
    programs.ssh.package = given (package "openssh");
    system.activationScripts = mkOption { type = types.attrsOf types.unspecified; default = { }; };
    system.build.nixos-rebuild = given (package "nixos-rebuild");
    systemd.package = given (package "systemd");
    systemd.services = mkOption { type = types.attrsOf types.unspecified; default = { }; };
    systemd.timers = mkOption { type = types.attrsOf types.unspecified; default = { }; };
    systemd.tmpfiles.rules = mkOption { type = types.listOf types.str; default = [ ]; };
    users = given { };
  };
in
{
  inherit lib flake pkgsFor;
  system = modules: lib.evalModules {
    modules = [ nixos flake.nixosModules.default { _module.args.pkgs = pkgsFor "x86_64-linux"; } ] ++ modules;
  };
}
