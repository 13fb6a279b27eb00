# A unit that runs one of the clients with no privilege at all. Its secrets arrive as systemd credentials.
# `secrets` maps flag names to files, and `cfg` holds the connection's options.
{ name, description, cfg, command, secrets ? { }, service }:
let
  common = import ./common.nix;
  allSecrets = { nkey-file = cfg.nkeyFile; tls-key = cfg.tlsKey or null; } // secrets;
  given = builtins.filter (flag: allSecrets.${flag} != null) (builtins.attrNames allSecrets);
  flags = removeAttrs common.connectionFlags [ "nkeyFile" "nkeyCommand" "tlsKey" ] // { inventoryFile = "inventory"; requireProof = "require-proof"; };
  after = [ "network-online.target" ] ++ cfg.after or [ ];
in
service // {
  inherit description after;
  wants = after;
  environment = { XDG_CONFIG_HOME = "/var/empty"; XDG_STATE_HOME = "/var/lib/${name}"; };
  serviceConfig = common.hardening // service.serviceConfig // {
    ExecStart = common.commandLine (command
      ++ common.arguments flags cfg
      ++ map (flag: "--${flag}=/run/credentials/${name}.service/${flag}") given);
    LoadCredential = map (flag: "${flag}:${common.literal allSecrets.${flag}}") given;
    DynamicUser = true;
    StateDirectory = name;
    CapabilityBoundingSet = "";
    PrivateUsers = true;
    ProtectHome = true;
    ProtectProc = "invisible";
    RestrictAddressFamilies = "AF_INET AF_INET6 AF_UNIX";
  };
}
