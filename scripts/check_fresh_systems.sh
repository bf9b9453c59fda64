#!/usr/bin/env bash
# Runs the README's two commands in fresh Debian roots that have Python, and no sudo. What is committed is checked.
# Usage, as root: scripts/check_fresh_systems.sh [--no-tests] [SUITE...]     (default: bookworm trixie testing)
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system_packages.sh
source scripts/roots.sh
require_root "This makes Debian roots"

tests=scripts/test.sh
[[ ${1:-} != --no-tests ]] || { tests=true; shift; }
(($#)) || set -- bookworm trixie testing
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT

outcomes=() status=0
for suite in "$@"; do
    root=$work/$suite
    if ! bootstrap "$suite" "$root" python3; then
        outcomes+=("$suite: NOT CHECKED, since it could not be bootstrapped")
        [[ $suite == testing ]] || status=1
        continue
    fi
    git clone --quiet . "$root/root/cluspr"
    if inside "$root" "cd /root/cluspr; python3 emulation/run.py --api-port 0 --openflow-port 0; $tests"; then
        outcomes+=("$suite: passed")
    else
        outcomes+=("$suite: FAILED") status=1
    fi
    rm -rf --one-file-system "$root"
done
printf '%s\n' "${outcomes[@]}"
exit $status
