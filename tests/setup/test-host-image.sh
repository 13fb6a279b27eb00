#!/bin/sh
# Makes the root file system that the systemd test hosts boot from, once, and prints its path. Needs root.
set -eu

release=${TEST_HOST_RELEASE:-trixie}
packages="nix-bin nats-server git dbus iproute2 nftables procps"
image=${XDG_CACHE_HOME:-$HOME/.cache}/homelab-deploy/$release-$(echo "$packages" | cksum | cut -d ' ' -f 1)
mkdir -p "$(dirname "$image")"
exec 9> "$image.lock"
flock 9

if [ ! -d "$image" ]; then
  echo "Installing Debian $release for the systemd test hosts into $image" >&2
  rm -rf --one-file-system "$image.new"
  # In a mount namespace of its own, so that an interrupted run leaves nothing mounted.
  unshare --mount sh -ec '
    # One script serves every release, and an older debootstrap lacks the newer names for it.
    debootstrap --variant=minbase --include=systemd,systemd-sysv "$3" "$1" "" /usr/share/debootstrap/scripts/sid
    printf "#!/bin/sh\nexit 101\n" > "$1/usr/sbin/policy-rc.d"
    chmod +x "$1/usr/sbin/policy-rc.d"
    mount -t proc proc "$1/proc"
    DEBIAN_FRONTEND=noninteractive chroot "$1" apt-get install -y -qq --no-install-recommends $2
    chroot "$1" systemctl disable nats-server.service
    chroot "$1" apt-get clean
  ' sh "$image.new" "$packages" "$release" > "$image.log" 2>&1 || { tail "$image.log" >&2; exit 1; }
  touch "$image.new/etc/homelab-deploy-test-host"
  mv "$image.new" "$image"
fi
echo "$image"
