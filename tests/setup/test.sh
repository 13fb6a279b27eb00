#!/bin/sh
# Runs the tests, with the given arguments of `bun test`. With --quick first, runs only the files named below.
set -eu
cd "$(dirname "$0")/../.."

QUICK_TESTS=
if [ "${1:-}" = --quick ]; then
  shift
  QUICK_TESTS=yes
  # The unit tests, and end-to-end files that need only NATS, Nix and git.
  set -- "$@" ./apps ./packages ./tests/architecture.test.ts ./tests/formats
  for name in base-protocol cli demo init jobs mcp; do set -- "$@" "./tests/e2e/$name.test.ts"; done
fi
export QUICK_TESTS

# A lab test spends much of its time waiting, so it takes six workers to keep two cores busy.
# The timings start the slowest files first, so that none runs alone at the end. --update-timings measures them anew.
exec sh tests/setup/prepare.sh test --timeout 180000 --parallel=6 --timings=tests/setup/timings.json "$@"
