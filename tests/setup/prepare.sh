#!/bin/sh
# Installs what the lab needs, builds the binaries, and runs Bun with the given arguments.
set -eu
cd "$(dirname "$0")/../.."

# Debian puts nats-server where only root looks.
PATH=$PATH:/usr/sbin:/sbin
export PATH

needed="nats-server:nats-server nix:nix-bin git:git"
full_suite=
[ "$1" != test ] || [ -n "${QUICK_TESTS:-}" ] || full_suite=yes
[ -z "$full_suite" ] || needed="$needed tmux:tmux openssl:openssl sshd:openssh-server promtool:prometheus zsh:zsh fish:fish patchelf:patchelf zip:zip unzip:unzip pass:pass age:age"
[ "$1" != tests/bench/main.ts ] || needed="$needed sshd:openssh-server openssl:openssl"
wants_systemd=$full_suite
[ "$1" != tests/bench/main.ts ] || wants_systemd=yes
systemd_hosts=
if [ -n "$wants_systemd" ] && [ "$(id -u)" = 0 ] && [ -z "${IN_NIX_SHELL:-}" ] && command -v apt-get >/dev/null; then
  systemd_hosts=yes
  needed="$needed systemd-nspawn:systemd-container debootstrap:debootstrap ip:iproute2"
fi
# shellcheck disable=SC2086
sh tests/setup/system-packages.sh $needed
if [ -n "$systemd_hosts" ]; then
  TEST_HOST_IMAGE=$(sh tests/setup/test-host-image.sh)
  export TEST_HOST_IMAGE
fi
sh tests/setup/bun.sh apps/build.ts
case $1 in
  test | tests/soak/main.ts)
    scratch=${TMPDIR:-$(sh tests/setup/scratch-dir.sh)}
    [ -z "$scratch" ] || export TMPDIR="$scratch"
    ;;
esac
exec sh tests/setup/bun.sh "$@"
