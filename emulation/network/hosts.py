"""Mininet hosts that send traffic or run NFs, with static addresses and no ARP."""

import fcntl
import os
import platform
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Interface
from pathlib import Path
from typing import Any

from mininet.node import Host

from cluspr.clock import Clock
from cluspr.wiring import GATEWAY_IP, GATEWAY_MAC, Wiring, hairpin_ip
from emulation.network.shells import ShellOnDemand
from emulation.system.namespaces import WITHOUT_IPV6, NetworkNamespace

INTERFACE = "eth0"
# A socket with this mark reaches even the hairpin address without leaving its host.
STAY_LOCAL_MARK = 1

_TUNSETIFF = 0x800454CA if platform.machine().startswith(("ppc", "mips", "sparc")) else 0x400454CA
_IFF_TAP_NO_PI = 0x1002
_MIN_RTO_MS, _MOST_MIN_RTO_MS = 200, 60_000  # TCP's shortest wait before it sends again


def write_hosts_file(file: Path, wiring: Wiring, further: Mapping[str, str] | None = None) -> None:
    """The hosts' /etc/hosts: each node's id if it can be a host name, its short name, `further`, and the machine's."""
    names = {f"h{dpid}": node for node, dpid in wiring.dpid.items()}
    names |= {node: node for node in wiring.dpid if node.isprintable() and not {" ", "#"} & set(node)}
    lines = [f"{wiring.host_ip(node)} {name}\n" for name, node in names.items()]
    lines += [f"{ip} {name}\n" for name, ip in (further or {}).items()]
    with suppress(OSError):
        lines.append(Path("/etc/hosts").read_text(errors="replace"))
    file.write_text("".join(lines), encoding="utf-8")


def with_host_names(hosts_file: Path, command: Sequence[str]) -> list[str]:
    """A command line that runs `command` with its own view of /etc/hosts, and its network's interfaces in /sys."""
    script = '{ mount -n --bind "$1" /etc/hosts; mount -n -t sysfs sysfs /sys; } 2>/dev/null; shift; exec "$@"'
    return ["unshare", "--mount", "--propagation", "private", "sh", "-c", script, "sh", str(hosts_file), *command]


def _default_route(clock: Clock) -> str:
    return f"route replace default via {GATEWAY_IP} dev {INTERFACE} onlink {tcp_options(clock)}"


def tcp_options(clock: Clock) -> str:
    """Dilation cannot slow the kernel's clock, so TCP is set to depend on that clock as little as it can.

    Reno counts round trips where CUBIC and BBR count seconds, and no acknowledgement waits for a timer.
    """
    if not clock.is_slowed:
        return ""
    return f"congctl reno quickack 1 rto_min {min(clock.wall_delay(_MIN_RTO_MS), _MOST_MIN_RTO_MS):.0f}ms"


class TestbedHost(ShellOnDemand, Host):
    """A host whose namespace we enter directly: that is quicker than a shell, and involves no quoting."""

    def __init__(self, name: str, hosts_file: Path, **params: Any) -> None:
        super().__init__(name, NetworkNamespace.create(), partial(with_host_names, hosts_file), **params)
        self.namespace.configure(
            WITHOUT_IPV6 | {"ipv4/conf/all/accept_local": 1, "ipv4/conf/all/rp_filter": 0, "ipv4/ip_forward": 0}
        )
        self.namespace.configure({"ipv4/conf/default/rp_filter": 0})

    def statistics(self, table: str) -> list[str]:
        """The lines of one of its kernel's tables in /proc/net."""
        with self.namespace.entered():
            return Path("/proc/thread-self/net", table).read_text().splitlines()

    def open_tap(self) -> int:
        """Make the host's interface a tap, which has no offloads, and return the descriptor of its other end."""
        with self.namespace.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", INTERFACE.encode(), _IFF_TAP_NO_PI))
        return tap

    def bring_up(self, mac: str, ip: str | None, clock: Clock) -> None:
        """A host with an address accepts its whole /24. An NF host has none, and its kernel stays silent."""
        commands = ["link set lo up", f"link set {INTERFACE} address {mac} up"]
        if ip is not None:
            commands += [
                f"address add {ip}/32 dev {INTERFACE}",
                _default_route(clock),
                f"neighbour add {GATEWAY_IP} lladdr {GATEWAY_MAC} dev {INTERFACE} nud permanent",
                f"route add local {IPv4Interface(f'{ip}/24').network} dev lo",
                "rule add priority 100 lookup local",
                "rule delete priority 0",
                f"rule add priority 5 fwmark {STAY_LOCAL_MARK} lookup local",
                f"rule add priority 10 iif lo to {hairpin_ip(ip)} lookup main",
                f"rule add priority 11 iif lo from {hairpin_ip(ip)} lookup main",
            ]
        self.namespace.run(["ip", "-batch", "-"], stdin="\n".join(commands))
        interface = self.defaultIntf()
        interface.mac, interface.ip = mac, ip

    def set_clock(self, clock: Clock) -> None:
        self.namespace.run(["ip", *_default_route(clock).split()])
