#!/usr/bin/env bash
# Sets up what is missing and runs every test. Without root the live tests are skipped. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system_packages.sh
scripts/setup.sh --tests

unset PYTHONDONTWRITEBYTECODE # The tests start hundreds of processes, and each would compile its libraries again.
export COMPILE_KERNELS_FIRST=1 # See tests/conftest.py.
pytest=(.venv/bin/python -m pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder "$@")
if ((EUID)); then
    echo "Not root: the live tests are skipped, and listed at the end. Run this as root for all of them."
    exec "${pytest[@]}"
fi
# Root leaves no files of its own in the checkout, and no process outlives the PID namespace.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"; hand_over' EXIT
export HYPOTHESIS_STORAGE_DIRECTORY=$scratch
unshare --pid --fork --kill-child --mount-proc bash -c '"$@"; exit $?' init "${pytest[@]}" -o "cache_dir=$scratch"
