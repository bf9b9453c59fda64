"""Stock Mininet: `OVSSwitch` on the kernel's datapath, and a veth pair with netem and a token bucket for each link."""

import json
import math
import os
import re
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, ClassVar

from mininet.link import Link as MininetLink

from cluspr.errors import ClusprError
from cluspr.model import Link
from cluspr.wiring import PROBE_ETHERTYPE
from emulation.network.datapaths.base import Datapath, Direction
from emulation.network.hosts import INTERFACE
from emulation.network.links.interface import ShapedInterface
from emulation.network.links.shape import FULL_FRAME_BYTES, LinkShape
from emulation.system.namespaces import run
from emulation.system.scheduling import favour

_ETH_P_ALL = 3
_MOST_FRAMES_IN_FLIGHT = 1 << 17
_LEAST_BITS_PER_S, _MOST_BYTES = 128, 2**31  # that tc can state
_DELAY, _QUEUE = "10:", "11:"  # the handles of a link's qdiscs
_EVERY_FRAME = "u32 match u32 0 0"


class _VethLink(MininetLink):
    @classmethod
    def makeIntfPair(cls, name: str, peer: str, _mac: str, _peer_mac: str, _switch: Any, other: Any, **_: Any) -> None:
        """Mininet's own would need a shell on each node. The first end is a switch's, in the caller's namespace."""
        there = f"/proc/{os.getpid()}/fd/{other.namespace.descriptor}"
        run(["ip", "link", "add", "name", name, "up", "type", "veth", "peer", "name", peer, "netns", there])
        other.namespace.run(["ip", "link", "set", peer, "up"])


def _token_bucket(shape: LinkShape) -> str:
    """The link's capacity and queue. A burst passes without waiting, so it only makes up for a late timer."""
    bytes_per_ms = shape.capacity_mbps * 125
    burst, queue = (
        min(math.ceil(size_bytes), _MOST_BYTES)
        for size_bytes in (max(2 * FULL_FRAME_BYTES, bytes_per_ms), bytes_per_ms * shape.queue_ms)
    )
    return f"tbf rate {max(_LEAST_BITS_PER_S, round(shape.capacity_mbps * 1e6))}bit burst {burst} limit {queue}"


class KernelDatapath(Datapath):
    name = "kernel"
    thread_priorities: ClassVar[dict[str, Callable[[int], None]]] = {
        **Datapath.thread_priorities,
        # Every probe and each flow's first packet wait for these. On a busy machine they must outrun the controller
        # and the main thread, or probes pile up, pass for slow links, and set off reroutes that add to the load.
        "handler": partial(favour, niceness=-20),
    }

    def drops(self) -> Counter[str]:
        # A flow's first frames wait for ovs-vswitchd, and are lost if too many do.
        unhandled = sum(map(int, re.findall(r"lookups:.* lost:(\d+)", self.ovs.appctl("dpctl/show"))))
        with self._counting:
            self._count_drops()
            return self._drops + Counter(emulator=unhandled)

    @contextmanager
    def mirror(self, node: str, port: int) -> Iterator[socket.socket]:
        with self.namespace.entered():
            listener = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        with listener:
            listener.bind((self.switches[node].intfs[port].name, _ETH_P_ALL))
            yield listener

    def _wire(self, stack: ExitStack) -> None:
        self._dropping: set[Link] = set()
        self._causes: dict[Direction, str] = {}  # what each shaped direction's drops count as
        self._drops: Counter[str] = Counter()
        self._counted: Counter[tuple[str, str]] = Counter()  # by interface and handle
        self._counting = threading.Lock()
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
        return name

    def _shape(self, directions: Iterable[Direction]) -> None:
        if not (causes := {direction: self._cause_of_drops(direction) for direction in directions}):
            return
        commands = [command for direction in causes for command in self._commands(direction)]
        with self._counting:
            if any(self._causes.get(direction, cause) != cause for direction, cause in causes.items()):
                self._count_drops()
            try:
                self.namespace.run(["tc", "-batch", "-"], stdin="\n".join(commands))
            except ClusprError as error:
                raise ClusprError(f"the kernel cannot shape the links. Try --datapath userspace. {error}") from None
            self._causes |= causes

    def _commands(self, direction: Direction) -> Iterator[str]:
        """Band 5:2 is the link. Probes take 5:1, so that a full or lossy link is not taken for a dead one."""
        shape, device = self._emulated_shape(direction), f"dev {self._interface(*direction)}"
        meeting = self._meeting_points.get(self.links[direction])
        if direction not in self._causes:
            yield f"qdisc replace {device} root handle 5: prio bands 2 priomap{' 1' * 16}"
            yield f"filter add {device} parent 5: prio 1 protocol {PROBE_ETHERTYPE:#x} {_EVERY_FRAME} flowid 5:1"
            if meeting:
                yield f"filter add {device} parent 5: prio 2 {_EVERY_FRAME} action mirred egress redirect dev {meeting}"
        loss_percent = 100 if self.links[direction] in self._dropping else shape.loss_percent
        delay = f"delay {shape.delay_ms * 1000:.0f}us"
        yield f"qdisc replace {device} parent 5:1 handle 20: netem {delay} loss {100 if loss_percent == 100 else 0}%"
        yield (
            # Given any rate, netem keeps frames in order.
            f"qdisc replace {device} parent 5:2 handle {_DELAY} netem limit {_MOST_FRAMES_IN_FLIGHT} rate 1tbit "
            f"{delay} {shape.jitter_ms * 1000:.0f}us loss {loss_percent:f}%"
        )
        # netem's own limit is no queue: it counts frames of any size, and those in flight as well as those that wait.
        place = f"dev {meeting} root" if meeting else f"{device} parent {_DELAY}1"
        yield f"qdisc replace {place} handle {_QUEUE} {_token_bucket(shape)}"

    def _cause_of_drops(self, direction: Direction) -> str:
        if self.links[direction] in self._dropping:
            return "link_down"
        return "link_loss" if self.shapes[direction].loss_percent else "link_queue"

    def _count_drops(self) -> None:
        """netem has one counter for all causes, so it is read whenever the likely cause is about to change."""
        qdiscs = json.loads(self.namespace.run(["tc", "-json", "-statistics", "qdisc", "show"]))
        counted = Counter({(qdisc["dev"], qdisc["handle"]): qdisc["drops"] for qdisc in qdiscs})
        new, self._counted = counted - self._counted, counted
        self._drops["link_queue"] += sum(count for (_, handle), count in new.items() if handle == _QUEUE)
        for direction, cause in self._causes.items():
            device = self._interface(*direction)
            self._drops[cause] += new[device, _DELAY] - new[device, _QUEUE]  # netem counts its queue's drops too

    def _set_dropping(self, links: set[Link]) -> None:
        changed, self._dropping = self._dropping ^ links, links
        self._shape(direction for direction, link in self.links.items() if link in changed)

    def _set_carrier(self, changes: list[tuple[str, str, bool]], vsctl_commands: Sequence[str]) -> None:
        # To the switch a dormant interface has no carrier. Unlike one that is down, it counts what it drops.
        states = {True: "mode default state up", False: "mode dormant state dormant"}
        commands = [f"link set {self._interface(here, there)} {states[up]}" for here, there, up in changes]
        self.namespace.run(["ip", "-batch", "-"], stdin="\n".join(commands))
        if vsctl_commands:
            self.ovs.vsctl(*vsctl_commands)

    def _interface(self, here: str, there: str) -> str:
        return str(self.switches[here].intfs[self.wiring.port[here][there]].name)
