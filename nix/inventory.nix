# Turns nixosConfigurations into the clients' host list: every host that runs a listener, as that listener announces it.
nixosConfigurations:
let
  listeners = builtins.filter (listener: listener.enable or false)
    (map (host: host.config.services.homelab-deploy.listener or { }) (builtins.attrValues nixosConfigurations));

  # Left out where unset, because older clients refuse a field that they do not know.
  keyOf = listener: if listener.publicKey or null == null then { } else { key = listener.publicKey; };

  add = hosts: listener:
    if hosts ? ${listener.hostname} then
      throw "homelab-deploy: two configurations have the listener hostname \"${listener.hostname}\"."
    else
      hosts // { ${listener.hostname} = { inherit (listener) tier role labels; } // keyOf listener; };
in
builtins.foldl' add { } listeners
