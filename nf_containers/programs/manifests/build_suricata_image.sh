#!/usr/bin/env bash
# Builds a root folder with Debian 13's Suricata, for machines whose own release has none.
# It uses the mirror that apt already uses, and changes neither apt's sources nor the installed packages.
#
#   build_suricata_image.sh [FOLDER]      as root; the default folder is where suricata.toml looks

# apt_mirror LABEL: where apt gets Debian or Debian-Security from, or nothing.
apt_mirror() {
    # shellcheck disable=SC2016  # apt expands it
    apt-get indextargets --format '$(REPO_URI)' "Origin: Debian" "Label: $1" | sed -n 1p
}

# scripts/roots.sh sources this file for that function. It is here because a wheel has no scripts/.
if (return 0 2>/dev/null); then
    return 0
fi

set -euo pipefail

suite=trixie
image=${1:-/var/lib/cluspr/images/suricata}

fail() {
    echo "build_suricata_image.sh: $1" >&2
    exit 1
}

if [ -x "$image/usr/bin/suricata" ]; then
    echo "$image is already built. Remove it to build it again."
    exit 0
fi
[ ! -e "$image" ] || fail "$image exists and holds no Suricata. Remove it, or name another folder."
[ "$(id -u)" = 0 ] || fail "run this as root."
command -v mmdebstrap >/dev/null || fail "mmdebstrap is missing. As root, run: apt-get install mmdebstrap"

main=$(apt_mirror Debian)
[ -n "$main" ] || fail "apt knows no Debian mirror. On Debian, run apt-get update. On Ubuntu: apt-get install suricata"
sources=("deb $main $suite main")
security=$(apt_mirror Debian-Security)
[ -z "$security" ] || sources+=("deb $security $suite-security main")

mkdir -p "$(dirname "$image")"
partial=$(mktemp -d "$image.partial-XXXXXX")
trap 'rm -rf --one-file-system "$partial"' EXIT
chmod 755 "$partial"
# Suricata needs its files alone, so the packages are unpacked and their scripts are not run.
mmdebstrap --variant=extract --include=base-files,suricata "$suite" "$partial" "${sources[@]}"
chroot "$partial" /usr/bin/suricata -V
mv "$partial" "$image"
echo "Built $image"
