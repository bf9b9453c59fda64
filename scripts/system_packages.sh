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
    DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends "${missing[@]}" >/dev/null
    # We run these programs ourselves, so a package that we added must not leave a server listening.
    for package in "${missing[@]}"; do
        if [[ $package =~ ^(squid|suricata)$ && -d /run/systemd/system ]]; then
            systemctl --quiet disable --now "$package" || true
        fi
    done
    say "The Debian packages are installed"
}
