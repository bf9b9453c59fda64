#!/usr/bin/env bash
# Sets up what is missing and runs every test. Without root the live tests are skipped. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh --tests

pytest=(.venv/bin/python -m pytest --numprocesses 2 --dist loadgroup "$@")
if ((EUID)); then
    echo "Not root: the live tests are skipped, and listed at the end. Run this as root for all of them."
    exec "${pytest[@]}"
fi
# Root leaves no files in the checkout, and no process outlives the PID namespace.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PYTHONDONTWRITEBYTECODE=1 HYPOTHESIS_STORAGE_DIRECTORY=$scratch
unshare --pid --fork --kill-child --mount-proc bash -c '"$@"; exit $?' init "${pytest[@]}" -o "cache_dir=$scratch"
