#!/bin/sh
# Runs a command in a new cgroup named $1 and removes it afterwards: containers that share one kill each other's units.
set -eu
name=$1
shift

groups=
for mount in /sys/fs/cgroup /sys/fs/cgroup/unified /sys/fs/cgroup/systemd; do
  [ -e "$mount/cgroup.procs" ] || continue
  mkdir "$mount/$name"
  groups="$groups $mount/$name"
done

status=0
sh -ec 'for group in $1; do echo $$ > "$group/cgroup.procs"; done; shift; exec "$@"' sh "$groups" "$@" || status=$?
for group in $groups; do find "$group" -depth -type d -exec rmdir {} +; done
exit $status
