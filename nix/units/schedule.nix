# The values of systemd.services and systemd.timers for one schedule.
{ name, cfg }:
let common = import ./common.nix;
in {
  service = import ./client.nix {
    name = "homelab-deploy-schedule-${name}";
    description = "homelab-deploy schedule ${name}";
    inherit cfg;
    command = [ "${cfg.package}/bin/hd-deploy" "deploy" ] ++ cfg.target or [ ] ++ common.freeArguments (cfg.options or { });
    # Its own deploy may be the one that changes it.
    service = { restartIfChanged = false; serviceConfig.Type = "oneshot"; };
  };

  timer = {
    wantedBy = [ "timers.target" ];
    timerConfig = { OnCalendar = cfg.calendar; Persistent = cfg.persistent or false; };
  };
}
