#!/usr/bin/env bash
# Runs the testbed in the Dockerfile's image. Arguments go to cluspr-testbed.
set -euo pipefail
# The API answers on loopback only, which a published port does not reach. The relay ends with the container.
socat TCP-LISTEN:8081,fork,reuseaddr TCP:127.0.0.1:8080 2>/dev/null &
# On Linux, the results then belong to the owner of the folder that was mounted.
export SUDO_UID SUDO_GID
SUDO_UID=$(stat -c %u .) SUDO_GID=$(stat -c %g .)
exec cluspr-testbed "$@"
