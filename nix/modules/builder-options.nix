{ config, lib, homelabDeployPackages, ... }:
let
  inherit (lib) literalExpression mkOption types;
  inherit (import ./options.nix lib) client connection duration list optional toggle withDefault;
  inherit (config.services.homelab-deploy) builder listener;
  shared = client { package = homelabDeployPackages.hd-listener; packageName = "hd-listener"; inherit listener; };
in
{
  options.services.homelab-deploy.builder = removeAttrs shared [ "deploySubjects" "inventoryFile" "requireProof" ] // {
    enable = lib.mkEnableOption "the builder, which builds other hosts' systems so that they only download them";
    inherit (connection) nkeyCommand;
    flakeUrl = mkOption {
      type = types.nullOr types.str;
      default = listener.flakeUrl;
      defaultText = literalExpression "config.services.homelab-deploy.listener.flakeUrl";
      description = "The only repository that it builds from; hosts must name the same one. A URL with credentials goes into `environmentFile`, as `HOMELAB_DEPLOY_FLAKE_URL`.";
    };

    cacheAddress = mkOption {
      type = types.nullOr (types.strMatching "(.*:)?[1-9][0-9]*");
      default = if builder.copyTo == null then "0.0.0.0:8472" else null;
      defaultText = literalExpression ''if copyTo == null then "0.0.0.0:8472" else null'';
      description = "Serve the built systems at this HOST:PORT, as a binary cache. A port alone is on loopback.";
    };
    cacheUrl = optional (types.strMatching "(https?|s3|file)://[!-~]+") "The cache as hosts reach it, such as `http://builder.lan:8472`. Unless set, it is `http://` and `cacheAddress`, if hosts can use that address.";
    copyTo = optional (types.strMatching "(file://|(https?|s3|ssh-ng):/)/[^ #]+")
      "Copy the built systems to this Nix store instead of serving them. The directory of a file:// URL is made for the builder's user.";
    openFirewall = toggle "Open the port of `cacheAddress`.";

    maxBuilds = optional types.ints.positive "Systems to evaluate and build at once; 2 unless set. Allow 1.5 GB of memory for each.";
    timeout = optional duration "The limit for a build, however long a host waits; 24 hours unless set.";
    priorityHosts = list "Hosts that go ahead of the others in the queue. A running build is not interrupted. `fleet.nix` gives its prod hosts.";
    allowRefs = list "Patterns of branches and tags. With any, only commits that they reach are built.";
    stateDir = optional (types.strMatching "/.+") "A directory to use instead of /var/lib/homelab-deploy-builder.";
    metricsAddress = optional types.str "Serve Prometheus metrics at this HOST:PORT. A port alone is on loopback.";
    logFormat = optional (types.enum [ "logfmt" "json" ]) "The form of log lines; logfmt unless set.";
    logLevel = optional (types.enum [ "error" "warn" "info" "debug" ]) "The least level that is logged; info unless set.";

    environment = withDefault (types.attrsOf types.str) { } "Variables for the builder, git and Nix included.";
    environmentFile = optional types.path "A file with more variables, for those that are secret.";
    extraPackages = withDefault (types.listOf types.package) [ ] "More packages for its PATH, such as a git credential helper.";
  };
}
