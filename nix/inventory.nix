# Turns nixosConfigurations into the clients' host list: every host that runs a listener, as that listener announces it.
nixosConfigurations:
let
  listenerOf = config: config.services.homelab-deploy.listener or { };
  configs = builtins.filter (config: (listenerOf config).enable or false)
    (map (host: host.config) (builtins.attrValues nixosConfigurations));

  # These are left out where unset, because older clients refuse a field that they do not know.
  keyOf = listener: if listener.publicKey or null == null then { } else { key = listener.publicKey; };
  optionalOf = config: if config.homelab.host.optional or false then { optional = true; } else { };
  secretsOf = config:
    let commands = builtins.mapAttrs (_: secret: secret.command) (config.services.homelab-deploy.secrets or { });
    in if commands == { } then { } else { secrets = commands; };

  add = hosts: config:
    let listener = listenerOf config;
    in if hosts ? ${listener.hostname} then
      throw "homelab-deploy: two configurations have the listener hostname \"${listener.hostname}\"."
    else
      hosts // { ${listener.hostname} = { inherit (listener) tier role labels; } // keyOf listener // optionalOf config // secretsOf config; };
in
builtins.foldl' add { } configs
