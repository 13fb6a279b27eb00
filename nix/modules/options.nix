# Option builders and checks that the modules share.
lib:
let inherit (lib) mkOption types;
in rec {
  optional = type: description: mkOption { type = types.nullOr type; default = null; inherit description; };
  list = description: mkOption { type = types.listOf types.str; default = [ ]; inherit description; };
  withDefault = type: default: description: mkOption { inherit type default description; };
  toggle = withDefault types.bool false;

  # Seconds, or a string such as "5m".
  duration = types.either types.ints.positive (types.strMatching "[0-9][0-9. ]*((ms|[smhd])[0-9. ]*)*")
    // { description = "seconds, or a string such as \"5m\""; };

  publicKey = optional (types.strMatching "U[A-Z2-7]{55}|ssh-ed25519 [^\n]+\n?")
    "The public half of the host's key, as an NKey or an SSH key. Only `lib.inventory` reads it, for the clients.";
  trustedKeys = withDefault (types.attrsOf (types.strMatching "U[A-Z2-7]{55}")) { }
    "Public keys by name. With any, only requests that one of them has signed are taken.";

  connection = {
    natsUrl = mkOption {
      type = types.str;
      example = "nats://nats.example.com:4222";
      description = "A NATS server, or several with commas between them.";
    };
    nkeyFile = optional types.path "The key that logs in to NATS: an NKey seed, a `.creds` file or an SSH Ed25519 key. Give its path as a string.";
    nkeyCommand = optional types.str "A shell command that prints the key, instead of `nkeyFile`. It runs in the unit's sandbox.";
    tlsCa = optional types.path "The private CA that signed the NATS server's certificate.";
    tlsCert = optional types.path "A client certificate, for mutual TLS.";
    tlsKey = optional types.path "The key of `tlsCert`. Give its path as a string.";
    tlsFirst = toggle "Start with TLS, as a server with `handshake_first` or a proxy that ends TLS expects.";
    discoverSubject = withDefault types.str "deploy.discover" "The subject on which hosts are found.";
    responsePrefix = optional types.str "What reply subjects start with. The default fits the discovery subject.";
  };

  # What the units that run a client share. They get their key as a credential, so it has to be a file.
  client = { package, packageName, listener }: removeAttrs connection [ "nkeyCommand" ] // {
    package = mkOption {
      type = types.package;
      default = package;
      defaultText = lib.literalExpression "homelab-deploy.packages.\${system}.${packageName}";
      description = "The package with ${packageName}.";
    };
    natsUrl = mkOption {
      type = types.str;
      default = listener.natsUrl;
      defaultText = lib.literalExpression "config.services.homelab-deploy.listener.natsUrl";
      description = "A NATS server, or several with commas between them.";
    };
    deploySubjects = list "The listeners' subject templates, where they are not the usual ones.";
    inventoryFile = optional types.path "A JSON file of the hosts to expect.";
    requireProof = toggle "Take only answers that a host has signed with its key from the inventory.";
    after = list "Units to start first, such as the one that fetches the secrets.";
  };

  secretsAssertions = prefix: cfg: names:
    map (staysOutOfStore prefix cfg) ([ "nkeyFile" "tlsKey" ] ++ names)
    ++ [{ assertion = cfg.nkeyFile != null; message = "${prefix}.nkeyFile is not set."; }];

  hasCredentials = url: url != null && lib.any (pattern: builtins.match pattern url != null)
    [ ".*https?://[^/]*@.*" ".*://[^/]*:[^/]*@.*" ".*[?&][A-Za-z_-]*(token|password|secret)=.*" ];

  flakeUrlAssertions = prefix: { flakeUrl, environmentFile, ... }:
    let check = assertion: message: { inherit assertion; message = "${prefix}.flakeUrl ${message}"; };
    in [
      (check (flakeUrl != null || environmentFile != null) "is not set. With fleet.nix, hd-deploy init --flake-url URL sets it.")
      (check (!hasCredentials flakeUrl)
        "would put credentials into the Nix store. Set HOMELAB_DEPLOY_FLAKE_URL in environmentFile instead.")
      (check (flakeUrl == null || builtins.match "(git|git\\+(https?|ssh|file)|github|gitlab|sourcehut):[^#]+" flakeUrl != null)
        "must be a git flake URL without a #, such as git+https://git.example.com/lab/hosts.")
    ];

  # Every user of a machine can read its Nix store, and a path literal is copied there.
  staysOutOfStore = prefix: cfg: name:
    let value = cfg.${name};
    in {
      assertion = value == null || (builtins.isString value && !lib.hasPrefix "${builtins.storeDir}/" value);
      message = ''
        ${prefix}.${name} would put a secret into the Nix store, where every user can read it.
        Give a quoted path to a file that is put in place at run time, such as "/run/secrets/nkey".
      '';
    };
}
