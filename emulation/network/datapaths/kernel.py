"""Stock Mininet: `OVSSwitch` on the kernel's datapath, and a veth pair with HTB and netem for each link."""

import json
import math
import os
import socket
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from mininet.link import Link as MininetLink

from cluspr.errors import ClusprError
from cluspr.model import Link
from emulation.network.datapaths.base import Datapath, Direction
from emulation.network.hosts import INTERFACE
from emulation.network.links.interface import ShapedInterface
from emulation.system.namespaces import run

_ETH_P_ALL = 3
_SMALL_FRAME_BYTES = 500


class _VethLink(MininetLink):
    @classmethod
    def makeIntfPair(cls, name: str, peer: str, _mac: str, _peer_mac: str, _switch: Any, other: Any, **_: Any) -> None:
        """Mininet's own would need a shell on each node. The first end is a switch's, in the caller's namespace."""
        there = f"/proc/{os.getpid()}/fd/{other.namespace.descriptor}"
        run(["ip", "link", "add", "name", name, "up", "type", "veth", "peer", "name", peer, "netns", there])
        other.namespace.run(["ip", "link", "set", peer, "up"])


def _htb_class(capacity_mbps: float) -> str:
    # The quantum only matters among several classes. Left to derive it from the rate, HTB warns that it is big.
    return f"htb rate {max(8, round(capacity_mbps * 1e6))}bit burst 15k cburst 15k quantum 1514"


class KernelDatapath(Datapath):
    name = "kernel"

    def drops(self) -> Counter[str]:
        dropped = sum(qdisc["drops"] for qdisc in self._qdiscs() if qdisc["kind"] in ("netem", "bfifo"))
        return Counter(link_queue=dropped)

    @contextmanager
    def mirror(self, node: str, port: int) -> Iterator[socket.socket]:
        with self.namespace.entered():
            listener = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        with listener:
            listener.bind((self.switches[node].intfs[port].name, _ETH_P_ALL))
            yield listener

    def _wire(self, stack: ExitStack) -> None:
        self._dropping: set[Link] = set()
        self._shaped: set[Direction] = set()
        for link in self.scenario.links:
            ports = self.wiring.port[link.a][link.b], self.wiring.port[link.b][link.a]
            self.mininet.addLink(self.switches[link.a], self.switches[link.b], *ports, _VethLink, intf=ShapedInterface)
        shared = [link for link in self.scenario.links if link.shared]
        self._meeting_points = {link: self._add_meeting_point(f"shared{number}") for number, link in enumerate(shared)}
        for node, port, host in self._attachments():
            self.mininet.addLink(
                self.switches[node], host, port, 0, _VethLink, intf=ShapedInterface, intfName2=INTERFACE
            )
            # NFs read frames from a packet socket, so these must be whole and have their checksums.
            host.namespace.run(["ethtool", "-K", INTERFACE, "tx", "off", "rx", "off", "gso", "off", "gro", "off"])

    @staticmethod
    def _add_meeting_point(name: str) -> str:
        """An ifb device: both directions of a link pass its one queue, and go on from where they came."""
        try:
            run(["ip", "link", "add", name, "up", "txqueuelen", "1000", "type", "ifb"])
        except ClusprError:
            raise ClusprError(
                "a link with shared capacity needs the kernel's ifb module, or --datapath userspace"
            ) from None
        run(["tc", "qdisc", "replace", "dev", name, "root", "handle", "5:", "htb", "default", "1"])
        return name

    def _shape(self, directions: Iterable[Direction]) -> None:
        commands = []
        for direction in directions:
            shape, device = self._emulated_shape(direction), f"dev {self._interface(*direction)}"
            meeting = self._meeting_points.get(self.links[direction])
            if direction not in self._shaped:
                commands.append(f"qdisc replace {device} root handle 5: htb default 1")
                self._shaped.add(direction)
                if meeting:
                    commands.append(
                        f"filter add {device} parent 5: u32 match u32 0 0 action mirred egress redirect dev {meeting}"
                    )
            if meeting:
                queue_bytes = min(math.ceil(shape.capacity_mbps * shape.queue_ms * 125), 2**31)
                commands += [
                    f"class replace dev {meeting} parent 5: classid 5:1 {_htb_class(shape.capacity_mbps)}",
                    f"qdisc replace dev {meeting} parent 5:1 handle 10: bfifo limit {queue_bytes}",
                ]
            # netem's limit counts the frames in flight as well as those that wait.
            held_ms = shape.delay_ms + shape.jitter_ms + shape.queue_ms
            limit = min(math.ceil(shape.capacity_mbps * held_ms * 125 / _SMALL_FRAME_BYTES), 2**31)
            loss_percent = 100 if self.links[direction] in self._dropping else shape.loss_percent
            commands += [
                f"class replace {device} parent 5: classid 5:1 {_htb_class(shape.capacity_mbps)}",
                # Given any rate, netem keeps frames in order.
                f"qdisc replace {device} parent 5:1 handle 10: netem limit {limit} rate 1tbit "
                f"delay {shape.delay_ms * 1000:.0f}us {shape.jitter_ms * 1000:.0f}us loss {loss_percent:f}%",
            ]
        try:
            self.namespace.run(["tc", "-batch", "-"], stdin="\n".join(commands))
        except ClusprError as error:
            raise ClusprError(f"the kernel cannot shape the links. Try --datapath userspace. {error}") from None

    def _set_dropping(self, links: set[Link]) -> None:
        changed, self._dropping = self._dropping ^ links, links
        self._shape(direction for direction, link in self.links.items() if link in changed)

    def _set_carrier(self, changes: list[tuple[str, str, bool]], vsctl_commands: Sequence[str]) -> None:
        commands = [f"link set {self._interface(here, there)} {'up' if up else 'down'}" for here, there, up in changes]
        self.namespace.run(["ip", "-batch", "-"], stdin="\n".join(commands))
        if vsctl_commands:
            self.ovs.vsctl(*vsctl_commands)

    def _interface(self, here: str, there: str) -> str:
        return str(self.switches[here].intfs[self.wiring.port[here][there]].name)

    def _qdiscs(self) -> list[dict[str, Any]]:
        with self.namespace.entered():
            return list(json.loads(run(["tc", "-json", "-statistics", "qdisc", "show"])))
