#!/bin/sh
# Installs what the lab needs, builds the binaries, and runs Bun with the given arguments.
set -eu
cd "$(dirname "$0")/../.."

# Debian puts nats-server where only root looks.
PATH=$PATH:/usr/sbin:/sbin
export PATH

needed="nats-server:nats-server nix:nix-bin git:git"
[ "$1" != test ] || needed="$needed tmux:tmux openssl:openssl sshd:openssh-server"
# shellcheck disable=SC2086
sh tests/setup/system-packages.sh $needed
sh tests/setup/bun.sh apps/build.ts
exec sh tests/setup/bun.sh "$@"
