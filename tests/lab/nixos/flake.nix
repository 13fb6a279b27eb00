# Stands in for a fleet's flake: real derivations, with the attributes and layout of a NixOS system.
{
  outputs = { self }:
    let
      lab = builtins.fromJSON (builtins.readFile ./lab.json);

      build = name: script: attrs: derivation ({
        inherit name;
        inherit (lab) system;
        builder = "/bin/sh";
        args = [ "-ec" script ];
        PATH = lab.path;
        LAB_ID = lab.id;
        # Spares each build a call of the remote build hook.
        preferLocalBuild = true;
      } // attrs);

      # One per host, because the hosts share a store and would queue for a common one.
      rebuild = host: build "nixos-rebuild" ''
        mkdir -p $out/bin
        install -m 555 ${./nixos-rebuild} $out/bin/nixos-rebuild
      '' { inherit host; };

      # Work for the evaluator, as the module system gives it.
      sum = count: each: builtins.foldl' (total: n: total + each n) 0 (builtins.genList (n: n) count);
      effort = thousands: sum thousands (a: sum 1000 (b: builtins.stringLength (builtins.hashString "sha1" (toString (a + b)))));

      install = files: path: "install -D -m 444 ${builtins.toFile "file" files.${path}} $out/${path};";

      # NixOS enables a unit with links in the system itself.
      enableUnits = ''
        for file in $out/etc/systemd/system/*; do
          [ -f "$file" ] || continue
          for dir in $(sed -n 's/^WantedBy=\(.*\)/\1.wants/p; s/^RequiredBy=\(.*\)/\1.requires/p' "$file"); do
            mkdir -p $out/etc/systemd/system/$dir
            ln -s "../$(basename "$file")" $out/etc/systemd/system/$dir/
          done
        done
      '';

      specialise = host: parent: name:
        let
          own = parent.specialisations.${name};
          config = parent // { note = "${parent.note}+${name}"; } // own // {
            files = parent.files or { } // own.files or { };
            specialisations = { };
          };
        in
        "ln -s ${toplevel host config} $out/specialisation/${name};";

      toplevel = host: config:
        if config ? evalError then
          builtins.addErrorContext "while evaluating the option `system.build.toplevel'" (throw config.evalError)
        else
          build "nixos-system-${host}" ''
            [ -z "$onBuild" ] || sh -ec "$onBuild"
            mkdir -p $out/bin $out/specialisation
            install -m 555 ${./switch-to-configuration} $out/bin/switch-to-configuration
            install -m 444 ${./units.sh} $out/units.sh
            printf %s "$note" > $out/note
            printf %s "$onActivate" > $out/activate
            printf %s "$onDryActivate" > $out/dry-activate
            printf %s "$init" > $out/init-interface-version
            printf %s "$onInstallBootloader" > $out/install-bootloader
            for part in kernel initrd kernel-modules; do ln -s $kernel $out/$part; done
            for name in $packages; do ln -s "$name" $out/; done
            ${toString (map (install config.files) (builtins.attrNames (config.files or { })))}
            ${enableUnits}
            ${toString (map (specialise host config) (builtins.attrNames (config.specialisations or { })))}
          '' {
            inherit host;
            inherit (config) note;
            effort = effort (config.evalThousands or 0);
            onBuild = config.build or "";
            onActivate = config.activate or "";
            onDryActivate = config.dryActivate or "";
            init = config.init or "1";
            onInstallBootloader = config.bootloader or "";
            packages = map (name: builtins.toFile name "") (config.packages or [ ]);
            kernel = builtins.toFile "linux-${config.kernel or "6.1"}" "";
          };
    in
    {
      nixosConfigurations = builtins.mapAttrs
        (host: config: {
          config.system.build = { toplevel = toplevel host config; nixos-rebuild = rebuild host; };
          config.networking.hostName = config.hostName or "";
        })
        lab.hosts;
    };
}
