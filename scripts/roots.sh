# Sourced by the checks that need a system of their own: making a Debian root, and running commands in it.

source "$(dirname "${BASH_SOURCE[0]}")/build_suricata_image.sh"  # only defines apt_mirror

# bootstrap SUITE FOLDER [PACKAGE,...]: a minimal Debian, from the mirror that apt already uses.
bootstrap() {
    local mirror expiry
    install_packages mmdebstrap debian-archive-keyring
    mirror=$(apt_mirror Debian)
    [[ $mirror ]] || { echo "apt knows no Debian mirror. Run apt-get update, on Debian." >&2; return 1; }
    say "Bootstrapping Debian $1"
    # Where that mirror is a dated snapshot, apt has been set up for it, and the new root needs the same setting.
    expiry=$(apt-config dump Acquire::Check-Valid-Until)
    mmdebstrap --quiet --variant=minbase ${expiry:+--aptopt="$expiry"} --include="ca-certificates${3:+,$3}" \
        "$1" "$2" "deb $mirror $1 main" || return
    # As in a container: no service starts by itself. A proxy's own certificate must be trusted there too.
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$2/usr/sbin/policy-rc.d"
    cp /etc/ssl/certs/ca-certificates.crt "$2/usr/local/share/ca-certificates/host.crt"
    cp /etc/ssl/certs/ca-certificates.crt "$2/etc/ssl/certs/"
}

# inside FOLDER COMMAND: runs a line of bash as root there. Its mounts and processes end with it.
inside() {
    unshare --mount --pid --fork --kill-child bash -ec '
        mount --bind "$1" "$1"
        mount -t proc proc "$1/proc"
        mount --rbind /sys "$1/sys"
        mount --rbind /dev "$1/dev"
        mount -t tmpfs tmpfs "$1/run"
        cp --remove-destination /etc/resolv.conf /etc/hosts "$1/etc/"
        cd "$1"
        mkdir -p .outside
        pivot_root . .outside
        umount --lazy /.outside
        hash -r
        env -i PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt \
            PIP_CERT=/etc/ssl/certs/ca-certificates.crt bash -ec "$2"' inside "$@"
}
