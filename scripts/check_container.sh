#!/usr/bin/env bash
# Builds the Dockerfile with buildah, on a base that it bootstraps, and runs the main job in the image's root.
# It needs no Docker and no image registry. What is committed is checked. Usage, as root: scripts/check_container.sh
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system_packages.sh
source scripts/roots.sh
require_root "This builds an image"
install_packages buildah

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
buildah=(buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs)
git clone --quiet . "$work/clone"
bootstrap bookworm "$work/base"
base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add --quiet "$base" "$work/base" /
"${buildah[@]}" config --env SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt \
    --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$base"
"${buildah[@]}" commit --quiet --rm "$base" base >/dev/null

say "Building the Dockerfile"
"${buildah[@]}" bud --isolation chroot --pull-never --build-arg BASE=localhost/base --tag cluspr "$work/clone"
root=$("${buildah[@]}" mount "$("${buildah[@]}" from --pull-never localhost/cluspr)")

say "Running the main job"
# A network of its own, as a container has. Port 8081 is the one that is published.
inside "$root" 'cd /data
    PATH=/opt/cluspr/.venv/bin:$PATH unshare --net bash -ec "
        ip link set lo up
        /opt/cluspr/scripts/container_entry.sh --out results &
        curl --silent --fail --retry 60 --retry-delay 1 --retry-all-errors -H Host:127.0.0.1:8080 \
            http://127.0.0.1:8081/ >page.html
        wait \$!
        cluspr check results/scenario.json results/plan.json"
    grep -q "live.js" page.html
    grep -q "<svg" results/report.html'
say "The image runs the main job, keeps its results and serves the live page."
