# Stands in for the flake.nix of nixpkgs. Its nixosSystem merges a user's modules as plain sets, and makes a lab system
# that runs NATS, the listener and a web server as they say. Beside it are lab/ and our nix/units.
{
  outputs = { self }:
    let
      inherit (builtins) concatMap isAttrs isFunction isPath toFile toJSON;
      lab = builtins.fromJSON (builtins.readFile ./lab/lab.json);
      base = ((import ./lab/flake.nix).outputs { inherit self; }).nixosConfigurations.base.config.system.build;

      lib = {
        mkDefault = value: value;
        singleton = value: [ value ];
        optionalAttrs = condition: attrs: if condition then attrs else { };
      };
      merge = builtins.zipAttrsWith (_: values: if builtins.all isAttrs values then merge values else builtins.head values);
      load = config: module:
        if isPath module then load config (import module)
        # That is our own module, which needs the real module system. listenerArguments does its work.
        else if isFunction module && builtins.functionArgs module ? pkgs then [ ]
        else if isFunction module then load config (module { inherit config lib; options.services.nats = { }; })
        else [ module ] ++ concatMap (load config) (module.imports or [ ]);

      listenerArguments = config:
        let
          inherit (config.services.homelab-deploy) fleet;
          hostname = config.networking.hostName;
          entry = fleet.hosts.${hostname};
          flags = import ./units/listener-flags.nix;
          own = config.services.homelab-deploy.listener or { };
          unknown = builtins.attrNames (removeAttrs own (builtins.attrNames flags));
          trustedKeys = map (name: "${entry.trustedKeys.${name}}=${name}") (builtins.attrNames entry.trustedKeys);
        in
        if unknown != [ ] then throw "The listener has no option ${toString unknown}."
        else (import ./units/common.nix).arguments flags (fleet // entry // { inherit hostname trustedKeys; } // own);

      # Each is a script, in which $root is the host's root.
      services = config: {
        # The variable spares the test most of the minute for which a failing check is repeated.
        listener = ''
          export HOMELAB_DEPLOY_HEALTH_TIMEOUT=15s
          exec hd-listener --system-root="$root" --rebuild-command=${./lab/nixos-rebuild} --activation=direct \
            ${builtins.replaceStrings [ "=/etc/" ] [ "=$root/etc/" ] (toString (map toJSON (listenerArguments config)))}
        '';
      } // lib.optionalAttrs (config.services.nats.enable or false) {
        nats = ''
          mkdir -p "$root/credentials"
          for each in ${toString config.systemd.services.nats.serviceConfig.LoadCredential}; do
            cp "$root''${each#*:}" "$root/credentials/''${each%%:*}"
          done
          sed "s|/run/credentials/nats.service|$root/credentials|g" ${toFile "nats.conf" (toJSON config.services.nats.settings)} > "$root/nats.conf"
          exec nats-server -c "$root/nats.conf" -a 127.0.0.1 -p ${toString config.services.nats.port}
        '';
      } // lib.optionalAttrs (config.services.nginx.enable or false) {
        nginx = "exec web-server";
      };

      # Starts a service that is new, and restarts one that has changed.
      start = name: script: ''
        if [ "$(readlink "$root/run/${name}")" != ${script} ]; then
          [ ! -e "$root/run/${name}.pid" ] || kill "$(cat "$root/run/${name}.pid")"
          ln -sfn ${script} "$root/run/${name}"
          setsid flock -F "$root/run/${name}.lock" sh -e ${script} >> "$root/${name}.log" 2>&1 < /dev/null &
          echo $! > "$root/run/${name}.pid"
        fi
      '';

      nixosSystem = { modules }:
        let
          config = merge (concatMap (load config) modules);
          scripts = builtins.mapAttrs (name: toFile name) (services config);
        in
        {
          listenerArguments = listenerArguments config;
          config.system.build = base // {
            toplevel = derivation {
              name = "nixos-system-${config.networking.hostName}";
              inherit (lab) system;
              PATH = lab.path;
              builder = "/bin/sh";
              args = [ "-ec" ''cp -r ${base.toplevel} $out; chmod -R u+w $out; printf %s "$activate" > $out/activate'' ];
              activate = toString (builtins.attrValues (builtins.mapAttrs start scripts));
            };
          };
        };
    in
    { lib = lib // { inherit nixosSystem; }; };
}
