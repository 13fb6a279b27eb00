# Turns the fleet's facts into this host's defaults.
{ config, lib, options, ... }:
let
  inherit (config.services.homelab-deploy) builder fleet listener;
  inherit (listener) hostname;
  inFleet = fleet.hosts != { };
  listed = fleet.hosts ? ${hostname};
  entry = fleet.hosts.${hostname};
  hasHostModule = options ? homelab.host.tier;

  # Weaker than mkDefault, so that any definition of the user's wins.
  defaults = lib.mapAttrs (_: lib.mkOverride 1100);
  connection = lib.mkIf inFleet (defaults { inherit (fleet) natsUrl tlsCa tlsFirst discoverSubject; });
  # A client's natsUrl follows the listener's.
  clientConnection = lib.mkIf inFleet (defaults { inherit (fleet) tlsCa tlsFirst discoverSubject; });

  # A host whose root is wiped at boot keeps its SSH key elsewhere.
  sshKeys = map (key: toString key.path) (lib.filter (key: key.type or "" == "ed25519") (config.services.openssh.hostKeys or [ ]));
  keyHasMoved = entry.nkeyFile == "/etc/ssh/ssh_host_ed25519_key" && sshKeys != [ ] && !lib.elem entry.nkeyFile sshKeys;
  keyFile = if keyHasMoved then lib.head sshKeys else entry.nkeyFile;

  prodHosts = lib.attrNames (lib.filterAttrs (_: host: host.tier == "prod") fleet.hosts);

  differences = facts: lib.filter (name: facts.${name} != entry.${name}) [ "tier" "role" ];
  describe = prefix: facts: name: ''
    ${prefix}.${name} is ${builtins.toJSON facts.${name}}, but fleet.nix has ${builtins.toJSON entry.${name}} for ${hostname}, and NATS grants subjects by that.
    Correct the option, or run: hd-deploy init --host ${hostname}:${facts.tier}${lib.optionalString (facts.role != null) ":${facts.role}"}
  '';
  otherLabels = lib.filter (name: listener.labels.${name} or null != entry.labels.${name}) (lib.attrNames entry.labels);
  switchedOff = !listener.enable && options.services.homelab-deploy.listener.enable.highestPrio < (lib.mkOptionDefault null).priority;
in
{
  imports = [ ./fleet-options.nix ];

  options.services.homelab-deploy.schedules = lib.mkOption {
    type = lib.types.attrsOf (lib.types.submodule { config = clientConnection; });
  };

  config = lib.mkMerge [
    {
      services.homelab-deploy = { listener = connection; webhook = clientConnection; mcp = clientConnection; };
      assertions = lib.optional inFleet {
        assertion = listed || switchedOff;
        message = ''
          fleet.nix does not list the host "${hostname}". Run hd-deploy init --host ${hostname}:TIER, or set networking.hostName
          or services.homelab-deploy.listener.hostname to a name that it lists, or the listener's enable to false.
        '';
      };
    }

    (lib.mkIf inFleet {
      services.homelab-deploy.builder = defaults {
        inherit (fleet) tlsCa tlsFirst discoverSubject flakeUrl;
        nkeyFile = if builder.nkeyCommand == null then "/run/secrets/homelab-deploy-builder.nkey" else null;
        priorityHosts = prodHosts;
      };
      # It reads its key only at the start.
      systemd.services = lib.mkIf builder.enable { homelab-deploy-builder.restartTriggers = fleet.builderKeys; };
      assertions = lib.optional (builder.enable && listener.enable) {
        assertion = listener.tier == "prod" || prodHosts == [ ];
        message = ''
          The builder decides what prod hosts run, and ${hostname} is a test host, which an assistant may deploy to.
          Run the builder elsewhere, or run: hd-deploy init --host ${hostname}:prod
        '';
      };
      warnings = lib.optional (builder.enable && fleet.builderKeys == [ ])
        "${hostname} runs a builder, but fleet.nix has no builder's key. Run: hd-deploy init --builder"
        ++ lib.optional (builder.enable && listener.enable && listener.builderKeys != [ ] && !listener.buildFallback)
        "${hostname} runs a builder and needs one for its own deploys, so no deploy could mend it. Move listener.builderKeys to fleet.builderKeys, which leaves it out.";
    })

    (lib.mkIf listed {
      services.homelab-deploy.listener = lib.mkMerge [
        (defaults {
          enable = true;
          inherit (fleet) flakeUrl;
          inherit (entry) publicKey;
          # A builder's machine builds by itself, so it can take the deploy that mends its builder.
          # buildFallback would not do: a builder that answers and then fails is not unreachable.
          builderKeys = if builder.enable then [ ] else fleet.builderKeys;
          nkeyFile = if listener.nkeyCommand == null then keyFile else null;
        })
        (lib.mkIf (fleet.deploySubjects != [ ]) (defaults { inherit (fleet) deploySubjects; }))
        # Where homelab.host is imported, these reach the listener through it.
        (lib.mkIf (!hasHostModule) (defaults { inherit (entry) tier role; }))
        {
          labels = defaults entry.labels;
          # A host that has been moved to prod must not go on trusting the assistant.
          trustedKeys = defaults (removeAttrs entry.trustedKeys (lib.optional (listener.tier != "test") "mcp"));
        }
      ];

      assertions = lib.optionals (hasHostModule && listener.enable)
        (map (name: { assertion = false; message = describe "homelab.host" config.homelab.host name; }) (differences config.homelab.host));
      warnings = lib.optionals listener.enable (
        map (describe "services.homelab-deploy.listener" listener) (differences listener)
        ++ map (name: "The label ${name} of ${hostname} is not the one in fleet.nix, by which clients select it. Correct it, or hosts.json.") otherLabels
      );
    })

    (lib.optionalAttrs hasHostModule {
      homelab.host = lib.mkIf listed (defaults { inherit (entry) tier role; }
        // { labels = defaults (removeAttrs entry.labels [ "priority" ]); }
        // { priority = lib.mkIf (entry.labels.priority or null == "low") (lib.mkOverride 1100 "low"); });
    })
  ];
}
