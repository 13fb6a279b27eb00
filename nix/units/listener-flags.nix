# Each option of services.homelab-deploy.listener that is a flag of hd-listener.
(import ./common.nix).connectionFlags // {
  hostname = "hostname";
  tier = "tier";
  role = "role";
  labels = "label";
  flakeUrl = "flake-url";
  flakeAttribute = "flake-attribute";
  specialisation = "specialisation";
  activation = "activation";
  builderKeys = "builder-key";
  buildFallback = "build-fallback";
  timeout = "timeout";
  stateDir = "state-dir";
  rebuildCommand = "rebuild-command";
  rebuildArgs = "rebuild-arg";
  systemRoot = "system-root";
  healthUnits = "health-unit";
  healthCommands = "health-command";
  healthUrls = "health-url";
  ignoreUnits = "ignore-unit";
  healthTimeout = "health-timeout";
  confirmTimeout = "confirm-timeout";
  noRollback = "no-rollback";
  preDeployHook = "pre-deploy-hook";
  postDeployHook = "post-deploy-hook";
  keepGenerations = "keep-generations";
  keepGenerationsFor = "keep-generations-for";
  rebootCommand = "reboot-command";
  trustedKeys = "trusted-key";
  allowRefs = "allow-ref";
  allowedSigners = "allowed-signers";
  rateLimit = "rate-limit";
  metricsAddress = "metrics-address";
  logFormat = "log-format";
  logLevel = "log-level";
}
