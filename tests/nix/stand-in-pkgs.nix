# Stands in for the part of nixpkgs that our derivations use, with this machine's tools and the given Bun.
{ bunPath, version, path, system }:
let
  tool = name: script: attrs: derivation ({ inherit name system; builder = "/bin/sh"; args = [ "-ec" script ]; PATH = path; } // attrs);
  onPath = name: tool name "mkdir -p $out/bin; ln -s $(command -v ${name}) $out/bin/" { };
  release = tool "bun.zip" "install -D $bunPath bun-linux/bun; zip -q -0 - bun-linux/bun > $out" { inherit bunPath; };

  pkgs = {
    lib.fetchers.proxyImpureEnvVars = [ "http_proxy" "https_proxy" "no_proxy" ];
    lib.optionals = condition: list: if condition then list else [ ];

    # As in nixpkgs: the release's zip, and a copy of it that has the store's interpreter.
    bun = tool "bun" ''
      install -D $bunPath $out/bin/bun
      patchelf --set-interpreter ${pkgs.glibc}/lib/ld-linux.so $out/bin/bun
    '' { inherit bunPath version; } // { src = release; };
    glibc = tool "glibc" "install -D $(patchelf --print-interpreter $bunPath) $out/lib/ld-linux.so" { inherit bunPath; };
    patchelf = onPath "patchelf";
    unzip = onPath "unzip";

    stdenvNoCC.hostPlatform.isLinux = true;
    stdenvNoCC.mkDerivation = attrs: tool (attrs.name or "${attrs.pname}-${attrs.version}") ''
      runHook() { :; }
      for input in $nativeBuildInputs; do PATH=$input/bin:$PATH; done
      cp -r --no-preserve=mode $src source
      cd source
      eval "$buildPhase"
      eval "$installPhase"
      [ -n "$dontFixup" ] || strip $out/bin/*
      [ -z "$doInstallCheck" ] || eval "$installCheckPhase"
    '' (removeAttrs attrs [ "meta" ]);

    symlinkJoin = { name, paths, ... }: tool name "mkdir $out; for each in $paths; do cp -rs --no-preserve=mode $each/. $out; done" { inherit paths; };

    callPackage = file: given:
      let make = import file;
      in make (builtins.intersectAttrs (builtins.functionArgs make) pkgs // given);
  };
in
pkgs
