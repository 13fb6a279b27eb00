#!/bin/sh
# Prints a directory in memory for the labs' files, if the machine can spare one. A lab's power cut loses no write, so a
# disk would only slow it down.
set -eu

dir=/dev/shm
# The whole suite holds about 2 GiB at its peak.
least_kb=$((4 * 1024 * 1024))

options=$(grep "^tmpfs $dir tmpfs " /proc/mounts 2>/dev/null) || exit 0
case $options in *noexec*) exit 0 ;; esac
room_kb=$(df -Pk "$dir" | awk 'NR == 2 { print $4 }')
memory_kb=$(awk '$1 == "MemAvailable:" { print $2 }' /proc/meminfo)
if [ "$room_kb" -ge "$least_kb" ] && [ "$memory_kb" -ge $((2 * least_kb)) ]; then echo "$dir"; fi
