# Facts about a host that other modules can read too. The listener takes its defaults from here.
{ lib, ... }:
let inherit (lib) mkOption types;
in {
  options.homelab.host = {
    tier = mkOption {
      type = types.enum [ "test" "prod" ];
      default = "prod";
      description = "The tier that this host belongs to.";
    };
    priority = mkOption {
      type = types.enum [ "high" "low" ];
      default = "high";
      description = "How much this host matters. The listener announces it as the label `priority`.";
    };
    optional = mkOption {
      type = types.bool;
      default = false;
      description = "Whether this host is often away, as a laptop is. `lib.inventory` then makes its absence a warning.";
    };
    role = mkOption {
      type = types.nullOr types.str;
      default = null;
      example = "dns";
      description = "What this host does.";
    };
    labels = mkOption {
      type = types.attrsOf types.str;
      default = { };
      example = { site = "home"; };
      description = "Labels to select this host by.";
    };
  };
}
