# What the units share. Everything in this directory evaluates without nixpkgs, so that the tests can boot it.
rec {
  # systemd reads a JSON string as one word, and then expands % and $ in it.
  commandLine = words:
    toString (map (word: builtins.replaceStrings [ "%" "$" ] [ "%%" "$$" ] (builtins.toJSON word)) words);

  # For a setting in which systemd expands % but not $.
  literal = builtins.replaceStrings [ "%" ] [ "%%" ];

  environment = builtins.mapAttrs (_: value: if value == null then null else literal (toString value));

  # `flags` maps option names to flag names. An option that is null, false, empty or absent gives no argument.
  arguments = flags: options:
    builtins.concatMap (option: argument flags.${option} (options.${option} or null)) (builtins.attrNames flags);

  argument = flag: value:
    if value == null || value == false then [ ]
    else if value == true then [ "--${flag}" ]
    else if builtins.isList value then builtins.concatMap (argument flag) value
    else if builtins.isAttrs value && !(value ? outPath) then
      map (key: "--${flag}=${key}=${value.${key}}") (builtins.attrNames value)
    else if builtins.isInt value then [ "--${flag}=${toString value}" ]
    else [ "--${flag}=${value}" ];

  # For free-form options, such as { batch = 2; one-per-role = true; }, where false is a value too.
  freeArguments = options:
    builtins.concatMap (flag: if options.${flag} == false then [ "--${flag}=false" ] else argument flag options.${flag})
      (builtins.attrNames options);

  daemon = {
    wantedBy = [ "multi-user.target" ];
    startLimitIntervalSec = 0;
    # One restart after the activation, instead of a silence for as long as it takes.
    stopIfChanged = false;
    serviceConfig = { Type = "exec"; Restart = "always"; RestartSec = 10; };
  };

  connectionFlags = {
    natsUrl = "nats-url";
    nkeyFile = "nkey-file";
    nkeyCommand = "nkey-command";
    tlsCa = "tls-ca";
    tlsCert = "tls-cert";
    tlsKey = "tls-key";
    tlsFirst = "tls-first";
    discoverSubject = "discover-subject";
    deploySubjects = "deploy-subject";
    responsePrefix = "response-prefix";
  };

  # MemoryDenyWriteExecute is missing because the JavaScript engine compiles at run time.
  hardening = {
    LockPersonality = true;
    NoNewPrivileges = true;
    PrivateDevices = true;
    PrivateIPC = true;
    PrivateTmp = true;
    ProtectClock = true;
    ProtectControlGroups = true;
    ProtectHostname = true;
    ProtectKernelLogs = true;
    ProtectKernelModules = true;
    ProtectKernelTunables = true;
    ProtectSystem = "strict";
    RestrictAddressFamilies = "AF_UNIX AF_INET AF_INET6 AF_NETLINK";
    RestrictNamespaces = true;
    RestrictRealtime = true;
    RestrictSUIDSGID = true;
    SystemCallArchitectures = "native";
    SystemCallErrorNumber = "EPERM";
    SystemCallFilter = [ "@system-service" "~@privileged" ];
    UMask = "0077";
  };
}
