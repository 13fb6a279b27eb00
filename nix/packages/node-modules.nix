# The packages of bun.lock. The result is the same on every platform and with every supported Bun.
{ lib, stdenvNoCC, bun }:
let
  source = import ./source.nix (path: builtins.match "bun\\.lock|bunfig\\.toml|(.*/)?package\\.json" path != null);
in
stdenvNoCC.mkDerivation {
  # With the lock in the name, a stale hash fails instead of finding the old packages in the store.
  name = "homelab-deploy-node-modules-${builtins.substring 0 12 (builtins.hashFile "sha256" ../../bun.lock)}";
  src = source;
  nativeBuildInputs = [ bun ];
  impureEnvVars = lib.fetchers.proxyImpureEnvVars ++ [ "NPM_CONFIG_REGISTRY" "NODE_EXTRA_CA_CERTS" ];

  dontConfigure = true;
  dontFixup = true;

  buildPhase = ''
    runHook preBuild
    export HOME=$TMPDIR BUN_INSTALL_CACHE_DIR=$TMPDIR/cache
    # The optional packages are the platform binaries of Biome and TypeScript.
    bun install --frozen-lockfile --ignore-scripts --omit=optional --backend=copyfile --no-progress
    runHook postBuild
  '';

  installPhase = ''
    runHook preInstall
    # tsconfig.json finds the workspace's own packages, and nothing here is run as a program.
    rm -rf node_modules/@homelab-deploy
    find node_modules -type d \( -name .bin -o -name .cache \) -prune -exec rm -rf {} +
    find node_modules -type f -exec chmod 644 {} +
    mkdir $out
    cp -r node_modules $out/
    runHook postInstall
  '';

  outputHashMode = "recursive";
  outputHashAlgo = "sha256";
  # After a change to bun.lock, `npm test -- packages.test` prints the new hash.
  outputHash = "sha256-1nuE+y8lz3Y8eGHUCkNfzBQOnlF2Xw8BLOQdZQdFPGU=";
}
