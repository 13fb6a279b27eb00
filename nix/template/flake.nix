{
  description = "NixOS hosts, deployed with homelab-deploy";

  # Set these to the release that your hosts run, and to where you get homelab-deploy from.
  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";
  inputs.homelab-deploy.url = "git+https://git.example.com/you/homelab-deploy";

  outputs = { self, nixpkgs, homelab-deploy, ... }:
    let
      host = name: modules: nixpkgs.lib.nixosSystem {
        modules = modules ++ [
          homelab-deploy.nixosModules.default
          # `hd-deploy init` writes this file, and nats-server.nix.
          ./fleet.nix
          # Copy this from the host's /etc/nixos, with its hardware-configuration.nix.
          (./hosts + "/${name}/configuration.nix")
          {
            networking.hostName = nixpkgs.lib.mkDefault name;
            nix.settings.experimental-features = [ "nix-command" "flakes" ];
          }
        ];
      };
    in
    {
      # One line for each host, under the name that `hd-deploy init --host` gave it.
      nixosConfigurations = {
        ns1 = host "ns1" [ ./nats-server.nix ];
        web1 = host "web1" [ ];
      };
    };
}
