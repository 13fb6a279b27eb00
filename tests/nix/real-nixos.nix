# Evaluates whole NixOS systems with the nixpkgs at the given path. Nothing is built.
nixpkgsPath:
let
  lib = import (nixpkgsPath + "/lib");

  # A copy of nixpkgs may have a Bun that our packages refuse, or lack its largest file, the Haskell packages.
  recentBun = _: previous: {
    bun = previous.bun // lib.optionalAttrs (lib.versionOlder previous.bun.version "1.4.2") { version = "1.4.2"; };
  };
  withoutHaskell = final: _: lib.genAttrs [ "pandoc" "shellcheck" "shellcheck-minimal" ]
    (name: final.runCommand name { meta.mainProgram = name; passthru.compiler = final.emptyDirectory; } "mkdir $out");
  hasHaskell = builtins.pathExists (nixpkgsPath + "/pkgs/development/haskell-modules/hackage-packages.nix");
  overlays = [ recentBun ] ++ lib.optional (!hasHaskell) withoutHaskell;

  machine = {
    nixpkgs = { inherit overlays; };
    boot.loader.grub.device = "/dev/vda";
    fileSystems."/" = { device = "/dev/vda1"; fsType = "ext4"; };
    # Some copies have no defaults for these.
    nix.settings = { substituters = [ ]; trusted-public-keys = [ ]; };
    system.stateVersion = lib.trivial.release;
  };
in
{
  inherit lib;

  # The least that NixOS accepts as a machine, and the given modules.
  nixos = system: modules: import (nixpkgsPath + "/nixos/lib/eval-config.nix") { inherit system; modules = [ machine ] ++ modules; };

  # The outputs of the flake in a directory, with this nixpkgs as its input.
  flakeIn = dir: lib.fix (self: (import (dir + "/flake.nix")).outputs {
    inherit self;
    nixpkgs = {
      inherit lib;
      legacyPackages = lib.genAttrs lib.systems.flakeExposed (system: import nixpkgsPath { inherit system overlays; config = { }; });
    };
  });
}
