"""Picks the datapath that this kernel supports."""

from contextlib import closing, suppress
from pathlib import Path

from cluspr.errors import ClusprError
from emulation.network.datapaths.base import Datapath
from emulation.network.datapaths.kernel import KernelDatapath
from emulation.network.datapaths.userspace import UserspaceDatapath
from emulation.system.namespaces import NetworkNamespace, run
from emulation.system.prerequisites import as_root


def choose_datapath(name: str) -> type[Datapath]:
    """`name` is auto, userspace or kernel."""
    if name != "userspace":
        if not (missing := missing_kernel_features()):
            return KernelDatapath
        if name == "kernel":
            raise ClusprError(f"this kernel has no {' and no '.join(missing)}. Use --datapath userspace.")
    if not Path("/dev/net/tun").exists():
        raise ClusprError(f"/dev/net/tun is missing. Run {as_root('modprobe tun')}, or give the container that device.")
    return UserspaceDatapath


def missing_kernel_features() -> list[str]:
    missing = []
    with suppress(ClusprError):  # it may be built in, or loaded already
        run(["modprobe", "--quiet", "openvswitch"])
    with closing(NetworkNamespace.create()) as scratch:
        if "ovs_datapath" not in scratch.run(["genl", "ctrl", "list"]):
            missing.append("openvswitch module")
        for qdisc, *settings in ["netem"], ["prio"], ["tbf", "rate", "1mbit", "burst", "2k", "limit", "2k"]:
            try:
                scratch.run(["tc", "qdisc", "replace", "dev", "lo", "root", qdisc, *settings])
            except ClusprError:
                missing.append(qdisc)
    return missing
