{ config, lib, homelabDeployPackages, ... }:
let
  inherit (lib) literalExpression mkOption types;
  inherit (import ./options.nix lib) connection duration list optional publicKey toggle trustedKeys withDefault;
  host = config.homelab.host or { };
  name = types.strMatching "[A-Za-z0-9_][A-Za-z0-9_.+-]*";
  fromHost = option: literalExpression "config.homelab.host.${option}";
in
{
  options.services.homelab-deploy.listener = connection // {
    enable = lib.mkEnableOption "the homelab-deploy listener";
    package = mkOption {
      type = types.package;
      default = homelabDeployPackages.hd-listener;
      defaultText = literalExpression "homelab-deploy.packages.\${system}.hd-listener";
      description = "The package with hd-listener.";
    };

    hostname = mkOption {
      type = types.str;
      default = config.networking.hostName;
      defaultText = literalExpression "config.networking.hostName";
      description = "This host's name in subjects.";
    };
    tier = mkOption ({
      type = types.enum [ "test" "prod" ];
      description = "This host's tier. An assistant's key reaches only test hosts. `homelab.host` gives a default, where it is imported.";
    } // lib.optionalAttrs (host ? tier) { default = host.tier; defaultText = fromHost "tier"; });
    role = mkOption {
      type = types.nullOr types.str;
      default = host.role or null;
      defaultText = fromHost "role";
      description = "What this host does, such as `dns`. One deploy can go to all hosts of a role.";
    };
    labels = withDefault (types.attrsOf types.str) { } "Labels to select this host by, besides those of homelab.host.";
    deploySubjects = withDefault (types.listOf types.str)
      [ "deploy.<tier>.<hostname>" "deploy.<tier>.all" "deploy.<tier>.role.<role>" ]
      "The subjects to listen on, as templates over `<hostname>`, `<tier>` and `<role>`.";

    flakeUrl = optional types.str
      "The flake's git repository. Required, unless it has credentials: then set this to `null`, and `HOMELAB_DEPLOY_FLAKE_URL` in `environmentFile`.";
    flakeAttribute = optional name "This host's name in the flake's nixosConfigurations; its hostname unless set.";
    specialisation = optional name "The specialisation to run. Unless set, the host stays in the one that it runs.";
    activation = optional (types.enum [ "direct" "nixos-rebuild" ])
      "`direct` verifies a system before it becomes the boot default. It is used unless `rebuildCommand` or `rebuildArgs` need nixos-rebuild.";
    builderKeys = withDefault (types.listOf (types.strMatching "U[A-Z2-7]{55}")) [ ]
      "Builders' public keys. With any, this host downloads its systems and does not evaluate them.";
    buildFallback = toggle "Build on this host while no builder answers.";
    follow = optional types.str "A branch whose every new tip this host deploys without being asked.";
    followInterval = optional duration "How often the host looks at that branch; every five minutes unless set.";
    timeout = withDefault duration 600 "The limit for a build, and again for an activation.";
    rebuildCommand = optional types.str "A command to run instead of nixos-rebuild.";
    rebuildArgs = list "Extra arguments for nixos-rebuild.";
    stateDir = optional (types.strMatching "/.+") "A directory to use instead of /var/lib/homelab-deploy.";
    systemRoot = optional (types.strMatching "/.*") "For labs: the directory that stands for the system's root.";

    healthUnits = list "Units that must be active after a switch.";
    healthCommands = list "Shell commands that must succeed after a switch.";
    healthUrls = list "URLs that must answer with a status below 400 after a switch.";
    journalUnits = list "Globs of units whose journal clients may read. Where empty: all on a test host, and none on a prod host.";
    ignoreUnits = list "Globs of units whose failure is only a warning, besides wait-online and transient units.";
    healthTimeout = withDefault duration 60 "How long the health checks are retried.";
    confirmTimeout = withDefault duration 60 "How long the listener may take to open a new NATS connection after a switch.";
    noRollback = toggle "Leave a failed system in place.";
    preDeployHook = optional types.lines "Shell that runs before an activation, and stops it by failing.";
    postDeployHook = optional types.lines "Shell that runs after a deploy, told its outcome in `DEPLOY_*` variables.";
    rebootCommand = optional types.str "Shell that reboots the host, instead of `systemctl reboot`.";
    keepGenerations = optional types.ints.positive "After a deploy, delete all generations but this many of the newest.";
    keepGenerationsFor = optional duration "Delete generations only at this age, such as \"30d\".";

    inherit publicKey trustedKeys;
    allowRefs = list "Patterns of branches and tags. With any, only commits that they reach are run.";
    allowedSigners = optional types.path "An SSH allowed-signers file. With one, only commits that it vouches for are run.";
    rateLimit = optional types.ints.positive "Job starts per minute; 60 unless set.";
    metricsAddress = optional types.str "Serve Prometheus metrics at this HOST:PORT. A port alone is on loopback.";
    logFormat = optional (types.enum [ "logfmt" "json" ]) "The form of log lines; logfmt unless set.";
    logLevel = optional (types.enum [ "error" "warn" "info" "debug" ]) "The least level that is logged; info unless set.";

    environment = withDefault (types.attrsOf types.str) { } "Variables for the listener and its jobs, git and Nix included. The host's Nix and proxy variables are there already.";
    environmentFile = optional types.path "A file with more variables, for those that are secret.";
    after = list "Units to start first, such as the one that fetches the key.";
    extraPackages = withDefault (types.listOf types.package) [ ] "More packages for the PATH of jobs.";
  };

  config.services.homelab-deploy.listener.labels = lib.mapAttrs (_: lib.mkDefault)
    (lib.optionalAttrs (host ? priority) { inherit (host) priority; } // host.labels or { });
}
