{ lib, ... }:
let
  inherit (lib) mkOption types;
  inherit (import ./options.nix lib) optional withDefault;
  secret = { name, ... }: {
    options = {
      command = mkOption {
        type = types.coercedTo (types.listOf types.str) lib.escapeShellArgs types.str;
        example = "pass show db";
        description = "A shell command, or a list of words, that prints the value. It runs on the admin's machine.";
      };
      path = mkOption {
        type = types.str;
        default = "/run/homelab-deploy/secrets/${name}";
        defaultText = lib.literalExpression "\"/run/homelab-deploy/secrets/<name>\"";
        description = "Where the host puts the value.";
      };
      owner = withDefault types.str "root" "The user who owns the file.";
      group = optional types.str "The file's group; the owner's unless set.";
      mode = withDefault (types.strMatching "0?[0-7]{3}") "0400" "The file's permissions, in octal.";
      restartUnits = withDefault (types.listOf (types.strMatching "[A-Za-z0-9:_.@\\-]+")) [ ]
        "Units to restart when a push changes the value.";
    };
  };
in
{
  options.services.homelab-deploy.secrets = mkOption {
    type = types.attrsOf (types.submodule secret);
    default = { };
    description = "Secrets that hd-deploy secrets push sends to this host, by name.";
  };
}
