{ lib, stdenvNoCC, bun, patchelf, unzip, nodeModules, app, description }:
let
  pname = "hd-${app}";
  inherit (builtins.fromJSON (builtins.readFile ../../package.json)) version;
  # A change to a client must not restart every listener.
  wanted = path:
    builtins.match "package\\.json|tsconfig\\.json|apps/[^/]*\\.ts|(apps/${app}|packages)/.*" path != null
    && builtins.match ".*\\.test\\.ts" path == null;

  inherit (stdenvNoCC.hostPlatform) isLinux;
  onLinux = script: if isLinux then script else "true";
  mayHaveSmallBuild = builtins.compareVersions bun.version "1.5.0" >= 0;

  # One command each, so that they also fail as a condition, where the shell ignores `set -e`.
  functions = ''
    checkInterpreter() {
      case "$(patchelf --print-interpreter "$1")" in
        ${builtins.storeDir}/*) ;;
        *) echo "The interpreter of $1 is outside the Nix store, so it would not start on NixOS." >&2; false ;;
      esac
    }

    # Plain Bun answers --version too, but with its own number.
    checkBinary() {
      ${onLinux ''checkInterpreter "$1"''} &&
        test "$("$1" --version)" = "${pname} ${version}" &&
        "$1" --help > /dev/null
    }

    # Bun writes /lib64/ld-linux… into its output if it has an RPATH itself, and so does its unpatched release.
    setInterpreter() {
      interpreter=$(patchelf --print-interpreter ${bun}/bin/bun) &&
        { [ "$(patchelf --print-interpreter "$1")" = "$interpreter" ] || patchelf --set-interpreter "$interpreter" "$1"; }
    }

    buildAs() {
      echo "${pname} is compiled as the $1 build." >&2
      HD_BUILD=$1 HD_BUN_RUNTIME=$2 bun apps/build.ts ${app} && ${onLinux "setInterpreter dist/${pname}"}
    }
  '';

  # A Bun that nixpkgs has patched cannot shrink a copy of itself, which leaves 100 MB of zeros. Its release can be shrunk.
  unpackRelease = ''
    if unzip -p ${bun.src} '*/bun' > "$TMPDIR/bun-release"; then runtime=$TMPDIR/bun-release; fi
  '';

  trySmallBuild = ''
    runtime=
    ${if isLinux && bun ? src then unpackRelease else ""}
    if ! { buildAs small "$runtime" && checkBinary dist/${pname}; }; then
      echo "The small build does not work with this Bun." >&2
      buildAs bytecode ""
    fi
  '';
in
# Some older releases write binaries that crash once nixpkgs has patched them.
assert builtins.compareVersions bun.version "1.4.2" >= 0 || throw "homelab-deploy needs Bun 1.4.2 or later, not ${bun.version}.";
stdenvNoCC.mkDerivation {
  inherit pname version;
  src = import ./source.nix wanted;
  nativeBuildInputs = [ bun ] ++ lib.optionals isLinux [ patchelf unzip ];
  disallowedRequisites = [ bun nodeModules ];

  dontConfigure = true;
  # Stripping the file would turn it back into plain Bun.
  dontFixup = true;

  buildPhase = ''
    runHook preBuild
    export HOME=$TMPDIR
    # A copy, because the bundler would write a link's target into the binary.
    cp -r --no-preserve=mode ${nodeModules}/node_modules .
    ${functions}
    ${if mayHaveSmallBuild then trySmallBuild else ''buildAs bytecode ""''}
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
  installCheckPhase = ''
    runHook preInstallCheck
    ${functions}
    checkBinary $out/bin/${pname} || exit 1
    runHook postInstallCheck
  '';

  meta = {
    inherit description;
    mainProgram = pname;
    license = lib.licenses.mit;
    platforms = lib.platforms.linux ++ lib.optionals (app != "listener") lib.platforms.darwin;
  };
}
