#!/bin/sh
# Runs Bun with the given arguments, after installing Bun and the workspace's packages where they are missing.
set -eu
cd "$(dirname "$0")/../.."

pinned=1.5.0
oldest=1.4.2

usable() {
  found=$("$1" --version 2>/dev/null) || return 1
  [ "$(printf '%s\n' "$oldest" "$found" | sort -V | head -n 1)" = "$oldest" ]
}

find_bun() {
  for bun in "$(command -v bun || true)" "$PWD"/.tools/node_modules/@oven/bun-*/bin/bun; do
    if usable "$bun"; then return 0; fi
  done
  return 1
}

if ! find_bun; then
  echo "Installing Bun $pinned from npm into .tools/" >&2
  # The binary comes in a platform package, so no install script has to run.
  npm install --global=false --prefix .tools --no-save --no-package-lock --ignore-scripts --include=optional \
    --dry-run=false --loglevel=error "bun@$pinned" >&2
  find_bun || { echo "npm has no Bun that runs here. Put Bun $oldest or newer on PATH." >&2; exit 1; }
fi
PATH=$(dirname "$bun"):$PATH
export PATH

# A link is the dev shell's copy in the Nix store.
if [ ! -L node_modules ] && ! cmp -s bun.lock node_modules/.installed-lock; then
  echo "Installing the packages of bun.lock into node_modules/" >&2
  bun install --frozen-lockfile --ignore-scripts >&2
  cp bun.lock node_modules/.installed-lock
fi

exec bun "$@"
