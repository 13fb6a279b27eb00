{ lib, stdenvNoCC, mkShellNoCC, callPackage, bun, nodejs, biome, typescript, git, nats-server, nix, openssh, openssl, tmux, prometheus, zsh, fish, bashInteractive, pass, gnupg, age, util-linux }:
mkShellNoCC {
  packages = [ bun nodejs biome typescript git nats-server nix openssh openssl tmux prometheus prometheus.cli zsh fish bashInteractive pass gnupg age ]
    ++ lib.optionals stdenvNoCC.hostPlatform.isLinux [ util-linux ];

  shellHook = ''
    if [ -e nix/shell.nix ] && { [ -L node_modules ] || [ ! -e node_modules ]; }; then
      ln -sfn ${callPackage ./packages/node-modules.nix { }}/node_modules node_modules
    fi
  '';
}
