# The files of the workspace that `wanted` accepts by their relative path, so that other changes rebuild nothing.
wanted:
let root = ../..;
in builtins.path {
  name = "homelab-deploy-source";
  path = root;
  filter = path: type:
    let relative = builtins.substring (builtins.stringLength (toString root) + 1) (-1) (toString path);
    in
    if type == "directory" then
      builtins.match "(apps|packages)(/.*)?" relative != null && baseNameOf path != "node_modules"
    else
      wanted relative;
}
