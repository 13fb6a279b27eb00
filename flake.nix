{
  description = "Deploy NixOS fleets over NATS, without SSH";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";

  outputs = { self, nixpkgs }:
    let
      inherit (nixpkgs) lib;
      linux = [ "x86_64-linux" "aarch64-linux" ];
      forSystems = systems: make: lib.genAttrs systems (system: make nixpkgs.legacyPackages.${system});
      forAll = forSystems (linux ++ [ "aarch64-darwin" ]);
    in
    {
      packages = forAll (pkgs:
        let packages = import ./nix/packages pkgs;
        in packages // { default = packages.homelab-deploy; });

      apps = lib.mapAttrs
        (_: packages: lib.mapAttrs
          (_: package: { type = "app"; program = lib.getExe package; meta = { inherit (package.meta) description; }; })
          (removeAttrs packages [ "homelab-deploy" ]))
        self.packages;

      overlays.default = import ./nix/overlay.nix;

      nixosModules = {
        default = self.nixosModules.homelab-deploy;
        # The packages come from this flake's own nixpkgs: a host's may have a Bun that is too old.
        homelab-deploy = { pkgs, ... }: {
          key = "homelab-deploy";
          imports = [ ./nix/modules ];
          _module.args.homelabDeployPackages = self.packages.${pkgs.stdenv.hostPlatform.system};
        };
        host = ./nix/modules/host.nix;
      };

      lib.inventory = import ./nix/inventory.nix;

      templates.default = {
        path = ./nix/template;
        description = "Two NixOS hosts, one of which runs NATS, deployed with homelab-deploy";
      };

      devShells = forAll (pkgs: { default = pkgs.callPackage ./nix/shell.nix { }; });

      checks = forSystems linux (pkgs: {
        inherit (self.packages.${pkgs.stdenv.hostPlatform.system}) homelab-deploy;
        vm = pkgs.testers.runNixOSTest (import ./tests/nix/vm.nix self);
      });
    };
}
