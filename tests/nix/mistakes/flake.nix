# A fleet in which every host has one mistake: each file in hosts/ is a real NixOS module.
{
  outputs = { self }:
    let
      # This needs --impure, and saves copying nixpkgs into the store.
      inherit (import ./real-nixos.nix (/. + builtins.getEnv "NIXPKGS")) lib nixos;
    in
    {
      nixosConfigurations = lib.mapAttrs'
        (file: _: lib.nameValuePair (lib.removeSuffix ".nix" file) (nixos "x86_64-linux" [ (./hosts + "/${file}") ]))
        (builtins.readDir ./hosts);
    };
}
