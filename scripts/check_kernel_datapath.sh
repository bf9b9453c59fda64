#!/usr/bin/env bash
# Proves the kernel datapath on a machine whose own kernel lacks it: boots Debian's kernel in QEMU, with this
# machine's files shared read-only and no network, and runs a small scenario there.
# Usage, as root: scripts/check_kernel_datapath.sh [--kernel 6.12] [--slow 8] [--as1221] [PYTEST ARGUMENTS]
# --as1221 also runs the main job there, and pytest's arguments, such as tests/live, run those tests.
# --slow makes the guest's clock that many times slower (amd64 only). Its emulated processor then seems as much faster,
# which the tests' bounds on delay need.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system_packages.sh
require_root "This installs QEMU"

series='' as1221='' slow=8 clock=''
while (($#)); do
    case $1 in
    --kernel) series=${2:?--kernel needs a version, such as 6.12} && shift ;;
    --slow) [[ ${2:-} =~ ^[1-9][0-9]?$ ]] || { echo "--slow needs a number from 1 to 99" >&2; exit 2; }; slow=$2 && shift ;;
    --as1221) as1221=yes ;;
    *) break ;;
    esac
    shift
done
architecture=$(dpkg --print-architecture)
case $architecture in
amd64)
    qemu=(qemu-system-x86_64 -cpu Nehalem) qemu_package=qemu-system-x86 console=ttyS0
    # The guest tells the time by this processor's cycle counter, and is told that it counts faster than it does.
    mhz=$(awk '/^cpu MHz/ {print int($4); exit}' /proc/cpuinfo)
    clock="tsc=reliable no_timer_check tsc_early_khz=$((mhz * 1000 * slow))"
    ;;
arm64) qemu=(qemu-system-aarch64 -machine virt -cpu cortex-a72) qemu_package=qemu-system-arm console=ttyAMA0 ;;
*) echo "This check knows amd64 and arm64, and this machine is $architecture." >&2; exit 1 ;;
esac
scripts/setup.sh ${1:+--tests}
[[ -z ${1:-} ]] || .venv/bin/python -m cluspr.algorithms.plus # far quicker here than in the emulated machine
install_packages "$qemu_package" cpio

checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"

echo "Unpacking Debian's kernel"
[[ $series ]] || series=$(apt-cache depends "linux-image-$architecture" | sed -nE 's/.*Depends: linux-image-([0-9]+\.[0-9]+).*/\1/p')
image=$(apt-cache pkgnames linux-image- | grep -E "^linux-image-$series\.[0-9]+[-+][0-9a-z.]+-$architecture$" |
    sort -V | sed -n '$p') || { echo "apt knows no Linux $series. Try apt-get update, or add backports." >&2; exit 1; }
apt-get -qq -o APT::Sandbox::User=root download "$image" busybox-static
for package in ./*.deb; do dpkg-deb --extract "$package" unpacked; done
[[ -d unpacked/lib/modules ]] || ln -sfn usr/lib unpacked/lib
version=$(ls unpacked/lib/modules)
depmod --basedir unpacked "$version"

mkdir -p initramfs/{bin,host} out
cp "$(find unpacked -type f -name busybox -path '*bin*')" initramfs/bin/
# The guest loads these itself, because the shared root has no modules for its kernel.
modprobe --dirname unpacked --set-version "$version" --show-depends --all \
    virtio_pci 9pnet_virtio 9p veth tun openvswitch sch_netem sch_prio sch_tbf crc32c_generic ifb act_mirred cls_u32 \
    sch_ingress overlay nf_tables nft_ct nft_nat nft_chain_nat nft_masq nft_limit nft_log nf_log_syslog nft_reject_inet \
    nft_tproxy nft_socket nft_fwd_netdev nfnetlink_log nf_conntrack_netlink |
    awk '$1 == "insmod" && !seen[$2]++ {print $2}' >modules
while read -r module; do
    cp "$module" initramfs/
    basename "$module" >>initramfs/modules
done <modules

cat >initramfs/init <<'INIT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in $(cat /modules); do insmod "/$module" 2>/dev/null; done
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 root /host
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs devtmpfs /host/dev
mkdir -p /host/dev/pts /host/dev/shm
mount -t devpts devpts /host/dev/pts
mount -t tmpfs tmpfs /host/run
mkdir /host/run/out
mount -t 9p -o trans=virtio,version=9p2000.L out /host/run/out
ip link set lo up
exec switch_root /host /bin/bash /run/out/guest.sh
INIT
chmod +x initramfs/init
(cd initramfs && find . | cpio --quiet -o -H newc) >initramfs.cpio

{
    echo 'export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/tmp PYTHONDONTWRITEBYTECODE=1'
    echo 'export HYPOTHESIS_STORAGE_DIRECTORY=/tmp LANG=C.UTF-8 NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/run/out/numba'
    # /tmp must be writable, and the checkout may lie under it.
    printf 'checkout=%q\n' "$checkout"
    echo 'cd "$checkout"; mount -t tmpfs tmpfs /tmp; mkdir -p "$checkout"'
    echo 'mount --no-canonicalize --bind . "$checkout"; cd "$checkout"'
    echo '.venv/bin/cluspr-testbed --scenario scripts/kernel_scenario.yaml --dilation 1 --out /run/out | cat'
    echo 'status=${PIPESTATUS[0]}'
    [[ -z $as1221 ]] || echo '.venv/bin/cluspr-testbed --dilation 10 --out /tmp/as1221 || status=1'
    (($#)) && printf '.venv/bin/python -m pytest -p no:cacheprovider %s || status=1\n' "${*@Q}"
    echo 'echo $status >/run/out/status; sync; echo o >/proc/sysrq-trigger; sleep 60'
} >out/guest.sh

if (($#)); then
    # Compiling in the guest takes many minutes. Numba reads only a cache that it could write, made for that processor.
    echo "Compiling the plus algorithms for the guest"
    NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=$work/out/numba "$checkout/.venv/bin/python" -m cluspr.algorithms.plus
fi

echo "Booting Linux $version"
# An older processor is faster to emulate, and at fixed addresses each program is translated only once.
# With two processors, QEMU can miss the kernel's patching of its own code, and the guest then panics.
timeout --foreground 6h "${qemu[@]}" -accel tcg -smp 1 -m 3072 -nic none -display none -no-reboot \
    -serial stdio -kernel unpacked/boot/vmlinuz-* -initrd initramfs.cpio \
    -append "console=$console quiet loglevel=1 panic=-1 mitigations=off norandmaps $clock" \
    -virtfs local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap \
    -virtfs local,path=out,mount_tag=out,security_model=none </dev/null

if [[ $(cat out/status 2>/dev/null) != 0 ]]; then
    echo "The run inside QEMU failed." >&2
    exit 1
fi
"$checkout/.venv/bin/python" - <<'CHECK'
from cluspr.formats import load_measurements, load_plan

plan, measurements = load_plan("out/plan.json"), load_measurements("out/measurements.json")
assert measurements.datapath == "kernel", f"it chose the {measurements.datapath} datapath"
assert measurements.flows and not plan.rejected, plan.rejected
routes = {route.id: route for route in plan.flows}
for flow in measurements.flows:
    assert flow.seen_by == routes[flow.id].instances and not flow.lost, flow
    # An emulated processor is slow. The margin is still below any link's delay, so a wrong path shows.
    assert 0 <= flow.measured_delay_ms - flow.planned_delay_ms < 20, flow
print(f"The kernel datapath works: {len(routes)} flows took their chains, with their delay and no loss.")
CHECK
