#!/bin/sh
# Installs the Debian package of each COMMAND:PACKAGE whose command is missing.
set -eu

missing=
for pair in "$@"; do
  command -v "${pair%%:*}" >/dev/null || missing="$missing ${pair#*:}"
done
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
  echo "Missing:$missing. Install them with your package manager, or run this inside 'nix develop'." >&2
  exit 1
fi

sudo=
[ "$(id -u)" = 0 ] || sudo=sudo
echo "Installing with ${sudo:+sudo }apt-get:$missing" >&2
# One broken source must not stop an install from the others.
$sudo apt-get update -qq >&2 || true
# The tests start their own servers on loopback, so the packages must not start or enable theirs.
if [ ! -e /usr/sbin/policy-rc.d ]; then
  trap '$sudo rm -f /usr/sbin/policy-rc.d' EXIT
  printf '#!/bin/sh\nexit 101\n' | $sudo install -m 755 /dev/stdin /usr/sbin/policy-rc.d
fi
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
for package in $missing; do
  case $package in
    nats-server) unit=nats-server.service ;;
    openssh-server) unit=ssh.service ;;
    prometheus) unit=prometheus.service ;;
    *) continue ;;
  esac
  $sudo systemctl disable --quiet "$unit" 2>/dev/null || true
done
