#!/usr/bin/env bash
# Installs what is missing: Debian packages (these need root), and .venv/ with cluspr, Ryu and the test tools.
# Without root it makes .venv/ alone, which is enough to plan, simulate and run the controller.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin

packages=(gcc libc6-dev python3-venv openvswitch-switch mininet iperf iproute2 ethtool net-tools kmod)
if [[ ${1:-} == --tests ]]; then
    packages+=(chromium fonts-dejavu-core iputils-ping)
elif (($#)); then
    echo "usage: scripts/setup.sh [--tests]" >&2
    exit 2
fi

install_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu, so install the equivalents of these yourself: ${packages[*]}"
        return
    fi
    local missing=() package
    for package in "${packages[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        echo "Not root, so not installing system packages. The testbed needs: sudo apt-get install ${missing[*]}"
        return
    fi
    echo "Installing Debian packages: ${missing[*]}"
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends "${missing[@]}" >/dev/null
}

install_python() {
    local python=${PYTHON:-python3} pip=(.venv/bin/python -m pip --quiet --disable-pip-version-check)
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "cluspr needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 1
    fi
    echo "Installing into .venv/: cluspr, Ryu 4.34 and the Python packages in constraints.txt (about 1 GB)"
    "$python" -m venv .venv
    # Ryu builds only with these old tools. It goes in first, so that our ryu-manager replaces its own.
    "${pip[@]}" install 'setuptools==67.6.1' 'pbr<6.1' wheel
    "${pip[@]}" install --no-build-isolation --no-deps ryu==4.34
    "${pip[@]}" install --constraint constraints.txt --editable '.[test]' six tinyrpc
    echo "Compiling the optimiser"
    .venv/bin/python -m cluspr.algorithms.plus
    .venv/bin/python -m compileall -q cluspr controller emulation nf_containers topologies
}

# Two runs that start together must not install at once.
exec 9<scripts/setup.sh
flock 9

install_packages
# A compiler that arrived since the last time means that the links can be built now.
wanted=$({ pwd -P; command -v gcc || true; cat setup.cfg setup.py constraints.txt emulation/network/links/loop.c; } | sha256sum)
if [[ $(cat .venv/installed 2>/dev/null) != "$wanted" ]]; then
    install_python
    echo "$wanted" >.venv/installed
    if ((EUID == 0)); then
        # What sudo made belongs to whoever owns the checkout.
        find .venv cluspr.egg-info cluspr controller emulation nf_containers topologies -user root \
            -exec chown --no-dereference --reference=. {} +
    fi
fi
