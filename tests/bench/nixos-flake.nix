# The lab's flake, at the price of a small NixOS host: each attribute first evaluates its real counterpart.
# What is then built and activated is the lab's, because real NixOS cannot be built without a binary cache.
{
  outputs = { self }:
    let
      lab = builtins.fromJSON (builtins.readFile ./lab.json);
      # Found in the store by its hash, and never fetched. Nix 2.26 copies a `path:` input anew, which takes longer than evaluating it.
      nixpkgs = builtins.fetchTarball { url = "file:///nonexistent"; sha256 = builtins.readFile ./nixpkgs.sha256; };
      inherit (import ./real-nixos.nix nixpkgs) nixos;

      real = name: nixos lab.system [{
        networking.hostName = name;
        services.openssh.enable = true;
        services.nginx.enable = true;
        environment.etc.note.text = lab.hosts.${name}.note;
      }];

      priced = name: standIn: {
        config.system.build = builtins.mapAttrs
          (attribute: builtins.seq (real name).config.system.build.${attribute}.drvPath)
          standIn.config.system.build;
      };
    in
    {
      nixosConfigurations = builtins.mapAttrs priced ((import ./lab.nix).outputs { inherit self; }).nixosConfigurations;
    };
}
