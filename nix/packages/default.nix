pkgs:
let
  nodeModules = pkgs.callPackage ./node-modules.nix { };
  binary = app: description: pkgs.callPackage ./binary.nix { inherit app description nodeModules; };

  clients = {
    hd-deploy = binary "deploy" "Command line that deploys NixOS hosts over NATS";
    hd-mcp = binary "mcp" "MCP server that lets an AI assistant deploy to test hosts";
  };
  listener = { hd-listener = binary "listener" "Service that runs nixos-rebuild when a NATS message asks for it"; };
  binaries = clients // (if pkgs.stdenvNoCC.hostPlatform.isLinux then listener else { });
in
binaries // {
  homelab-deploy = pkgs.symlinkJoin {
    name = "homelab-deploy-${clients.hd-deploy.version}";
    paths = builtins.attrValues binaries;
    meta = { description = "Deploy NixOS fleets over NATS, without SSH"; mainProgram = "hd-deploy"; };
  };
}
