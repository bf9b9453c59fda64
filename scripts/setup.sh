#!/usr/bin/env bash
# Installs what is missing: Debian packages (these need root), and .venv/ with cluspr and Ryu.
# Without root it makes .venv/ alone, which is enough to plan, simulate and run the controller.
# --tests adds what the tests need.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system_packages.sh

packages=(gcc libc6-dev openvswitch-switch mininet iperf iproute2 ethtool net-tools kmod nftables)
extra='' stamp=.venv/installed
if [[ $* == --tests ]]; then
    packages+=(iputils-ping traceroute curl tcpdump bubblewrap squid nginx skopeo umoci)
    # Ubuntu's chromium only installs a snap. Without a browser, the tests of the pages are skipped.
    grep -qs '^ID=debian' /etc/os-release && packages+=(chromium fonts-dejavu-core)
    extra=test stamp=.venv/installed-tests
elif (($#)); then
    echo "usage: scripts/setup.sh [--tests]" >&2
    exit 2
fi

find_python() {
    local candidates=(.venv/bin/python python3 python3.13 python3.12 python3.11)
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for python in "${candidates[@]}"; do
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && return
    done
    cat >&2 <<MESSAGE
cluspr needs Python 3.11 or later, and ${PYTHON:-python3} is $("${PYTHON:-python3}" --version 2>/dev/null || echo missing). Nothing was installed.
  On Debian 12 or later:  ${as_root}apt-get install python3
  On Ubuntu 22.04:        ${as_root}apt-get install python3.11 python3.11-venv
  For one of your own:    ${as_root}env PYTHON=/path/to/python3.11 scripts/setup.sh
Then run your command again.
MESSAGE
    exit 1
}

# uv is several times as fast as pip. It reads none of pip's settings, so a mirror of the user's is passed on.
choose_installer() {
    local index
    installer=(.venv/bin/python -m pip --quiet --disable-pip-version-check install --constraint constraints.txt)
    "${installer[@]}" uv || return 0
    index=${PIP_INDEX_URL:-$(.venv/bin/python -m pip config get global.index-url 2>/dev/null || true)}
    [[ -z $index ]] || export UV_DEFAULT_INDEX=${UV_DEFAULT_INDEX:-$index}
    local uv=(.venv/bin/uv pip install --quiet --no-cache --python .venv/bin/python --constraint constraints.txt)
    if "${uv[@]}" --dry-run wheel 2>/dev/null; then
        installer=("${uv[@]}")
    else
        say "uv cannot reach the package index, so using pip, which is slower"
    fi
}

install_ryu() {
    .venv/bin/python -c 'import ryu' 2>/dev/null && return
    say "Building Ryu 4.34"
    # It builds only with the old tools in constraints.txt. It goes in first, so that our ryu-manager replaces its own.
    if ! { "${installer[@]}" setuptools pbr wheel six tinyrpc && "${installer[@]}" --no-build-isolation --no-deps ryu; } \
        >.venv/ryu-build.log 2>&1; then
        say "Ryu cannot be built here (see .venv/ryu-build.log). Going on with os-ken, its maintained fork"
    fi
}

# The libraries need no C compiler, so they arrive, and are compiled, while apt is still at work.
install_libraries() {
    [[ -e .venv/bin/pip && -z ${PYTHON:-} ]] || { say "Making .venv/"; "$python" -m venv .venv; }
    choose_installer
    install_ryu
    say "Installing the Python libraries"
    .venv/bin/python - "$extra" >.venv/requirements.txt <<'PYTHON'
import configparser, sys
project = configparser.ConfigParser()
project.read("setup.cfg")
print(project["options"]["install_requires"], project["options.extras_require"].get(sys.argv[1], ""))
PYTHON
    "${installer[@]}" --requirement .venv/requirements.txt
}

install_cluspr() {
    [[ -v installer ]] || choose_installer
    say "Installing cluspr"
    "${installer[@]}" --no-deps --force-reinstall --editable .
}

# Root writes no bytecode later, so what a run loads is compiled now. The plus algorithms compile on first use.
compile_ahead() {
    say "Compiling what a run loads"
    .venv/bin/python -m compileall -q cluspr controller emulation nf_containers topologies
    # cluspr itself is installed after apt, for the sake of its C.
    env -u PYTHONDONTWRITEBYTECODE PYTHONPATH="$PWD" .venv/bin/python scripts/warm_up.py
}

# A compiler that arrived since the last time means that the links can be built now.
fingerprint() {
    { pwd -P; command -v gcc || true; cat setup.cfg setup.py constraints.txt emulation/network/links/*.[ch]; } | sha256sum
}

# Two runs that start together must not install at once.
exec 9<scripts/setup.sh
flock 9

find_python
if ! "$python" -c 'import ensurepip' 2>/dev/null; then
    install_packages "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
fi
install_packages "${packages[@]}" &
if [[ $(cat "$stamp" 2>/dev/null) != "$(fingerprint)" ]]; then
    trap wait EXIT # dpkg must not be left halfway.
    install_libraries
    compile_ahead
fi
wait $!
if [[ $(cat "$stamp" 2>/dev/null) != "$(fingerprint)" ]]; then
    install_cluspr
    fingerprint | tee "$stamp" >.venv/installed
    hand_over
    say "Set-up is done"
fi
