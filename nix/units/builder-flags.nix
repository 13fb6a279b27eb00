# Each option of services.homelab-deploy.builder that is a flag of hd-listener builder.
removeAttrs (import ./common.nix).connectionFlags [ "deploySubjects" ] // {
  flakeUrl = "flake-url";
  cacheAddress = "cache-address";
  cacheUrl = "cache-url";
  copyTo = "copy-to";
  maxBuilds = "max-builds";
  timeout = "timeout";
  priorityHosts = "priority-host";
  allowRefs = "allow-ref";
  stateDir = "state-dir";
  metricsAddress = "metrics-address";
  logFormat = "log-format";
  logLevel = "log-level";
}
