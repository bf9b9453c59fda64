# Sourced by the other scripts: installing Debian packages, handing over files, and saying what is going on.
PATH=$PATH:/usr/sbin:/sbin
as_root=$(command -v sudo >/dev/null && echo "sudo " || true)

say() {
    printf '[%3d s] %s\n' "$SECONDS" "$*"
}

require_root() {
    if ((EUID)); then
        echo "$1, which needs root. Run it as root: $as_root$0" >&2
        exit 1
    fi
}

# What root made in the checkout belongs to whoever owns that.
hand_over() {
    ((EUID)) || [[ -O . ]] ||
        find .venv cluspr.egg-info cluspr controller emulation examples nf_containers scripts tests topologies \
            -user root -exec chown --no-dereference --reference=. {} +
}

# We run these programs ourselves, so a package that we add must not start a server, now or at the next boot.
own_servers='squid|suricata|nginx'

# Debian's packages ask policy-rc.d before they start a daemon. A machine's own policy is left as it is.
install_without_starting() (
    policy=/usr/sbin/policy-rc.d
    if [[ ! -e $policy && ! -L $policy ]]; then
        trap 'rm -f "$policy"' EXIT
        printf '#!/bin/sh\necho "$*" | grep -Eqw "%s" && exit 101\nexit 0\n' "$own_servers" >"$policy"
        chmod 755 "$policy"
    fi
    DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends "$@" >/dev/null
)

install_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu, so install the equivalents of these yourself: $*"
        return
    fi
    local missing=() package
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        echo "Not root, so not installing system packages. For the testbed, as root: ${as_root}apt-get install ${missing[*]}"
        return
    fi
    say "Installing Debian packages: ${missing[*]}"
    [[ ${apt_updated:-} ]] || apt-get -qq update
    apt_updated=yes
    install_without_starting "${missing[@]}"
    for package in "${missing[@]}"; do
        [[ $package =~ ^($own_servers)$ ]] || continue
        if [[ -d /run/systemd/system ]]; then
            systemctl --quiet disable --now "$package" || true
        else
            update-rc.d "$package" disable 2>/dev/null || true
        fi
    done
    say "The Debian packages are installed"
}
