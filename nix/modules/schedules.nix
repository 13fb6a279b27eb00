{ config, lib, homelabDeployPackages, ... }:
let
  inherit (lib) mkOption types;
  inherit (import ./options.nix lib) client secretsAssertions toggle withDefault;
  inherit (config.services.homelab-deploy) listener schedules;

  options = client { package = homelabDeployPackages.hd-deploy; packageName = "hd-deploy"; inherit listener; } // {
    calendar = mkOption { type = types.str; example = "Sun 04:00"; description = "When to deploy, as systemd's OnCalendar."; };
    target = withDefault (types.coercedTo types.str lib.singleton (types.listOf types.str)) [ ] "Subjects, hostnames or globs.";
    options = withDefault (types.attrsOf (types.oneOf [ types.bool types.int types.str (types.listOf types.str) ])) { }
      "Flags of `hd-deploy deploy`, such as `{ branch = \"main\"; canary = 1; one-per-role = true; }`.";
    persistent = toggle "Catch up on a deploy that was due while this machine was off.";
  };

  units = part: lib.mapAttrs'
    (name: cfg: lib.nameValuePair "homelab-deploy-schedule-${name}" (import ../units/schedule.nix { inherit name cfg; }).${part})
    schedules;

  assertionsOf = name: cfg:
    let prefix = "services.homelab-deploy.schedules.${name}";
    in secretsAssertions prefix cfg [ ] ++ [
      { assertion = builtins.match "[A-Za-z0-9_-]+" name != null; message = "${prefix}: a name has letters, digits, - and _."; }
      { assertion = cfg.target != [ ] || lib.any (flag: cfg.options ? ${flag}) [ "all" "role" "label" ]; message = "${prefix} has no target."; }
      {
        # The unit has never seen the hosts, and does not take their word for their tier.
        assertion = cfg.options ? tier || cfg.inventoryFile != null || (cfg.target != [ ] && lib.all (lib.hasInfix ".") cfg.target);
        message = "${prefix} needs options.tier or an inventoryFile, unless its targets are subjects.";
      }
    ];
in
{
  options.services.homelab-deploy.schedules =
    withDefault (types.attrsOf (types.submodule { inherit options; })) { } "Deploys that systemd timers start.";

  config = {
    assertions = lib.concatLists (lib.mapAttrsToList assertionsOf schedules);
    systemd.services = units "service";
    systemd.timers = units "timer";
  };
}
