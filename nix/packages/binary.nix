{ lib, stdenvNoCC, bun, nodeModules, app, description }:
let
  pname = "hd-${app}";
  inherit (builtins.fromJSON (builtins.readFile ../../package.json)) version;
  # A change to a client must not restart every listener.
  wanted = path:
    builtins.match "package\\.json|tsconfig\\.json|apps/[^/]*\\.ts|(apps/${app}|packages)/.*" path != null
    && builtins.match ".*\\.test\\.ts" path == null;
in
# Some older releases write binaries that crash once nixpkgs has patched them.
assert builtins.compareVersions bun.version "1.4.2" >= 0 || throw "homelab-deploy needs Bun 1.4.2 or later, not ${bun.version}.";
stdenvNoCC.mkDerivation {
  inherit pname version;
  src = import ./source.nix wanted;
  nativeBuildInputs = [ bun ];
  disallowedRequisites = [ bun nodeModules ];

  dontConfigure = true;
  # Stripping or patching the file would turn it back into plain Bun.
  dontFixup = true;

  buildPhase = ''
    runHook preBuild
    export HOME=$TMPDIR
    # A copy, because the bundler would write a link's target into the binary.
    cp -r --no-preserve=mode ${nodeModules}/node_modules .
    bun apps/build.ts ${app}
    runHook postBuild
  '';

  installPhase = ''
    runHook preInstall
    install -D -m 755 dist/${pname} $out/bin/${pname}
    mkdir -p $out/share/bash-completion/completions $out/share/zsh/site-functions $out/share/fish/vendor_completions.d
    dist/${pname} --completions bash > $out/share/bash-completion/completions/${pname}
    dist/${pname} --completions zsh > $out/share/zsh/site-functions/_${pname}
    dist/${pname} --completions fish > $out/share/fish/vendor_completions.d/${pname}.fish
    runHook postInstall
  '';

  doInstallCheck = true;
  # Plain Bun answers --version too, but with its own number.
  installCheckPhase = ''
    runHook preInstallCheck
    test "$($out/bin/${pname} --version)" = "${pname} ${version}"
    runHook postInstallCheck
  '';

  meta = {
    inherit description;
    mainProgram = pname;
    license = lib.licenses.mit;
    platforms = lib.platforms.linux ++ lib.optionals (app != "listener") lib.platforms.darwin;
  };
}
