# The names are listed, because an overlay's names must not depend on the package set that it makes.
final: _:
let packages = import ./packages final;
in {
  inherit (packages) hd-deploy hd-mcp homelab-deploy;
  hd-listener = packages.hd-listener or null;
}
