"""Stock Mininet: `OVSSwitch` on the kernel's datapath, and a `TCLink` with netem for each link."""

import json
import math
import socket
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from mininet.link import Link as MininetLink
from mininet.link import TCIntf, TCLink

from cluspr.errors import ClusprError
from cluspr.model import Link
from emulation.network.datapaths.base import Datapath
from emulation.network.hosts import INTERFACE
from emulation.network.links.loop import queue_ms
from emulation.system.namespaces import run

_ETH_P_ALL = 3
_SMALL_FRAME_BYTES = 500


class _AnyRateIntf(TCIntf):
    bwParamMax = math.inf  # Mininet ignores a capacity above 1 Gbit/s


class KernelDatapath(Datapath):
    name = "kernel"

    def drops(self) -> Counter[str]:
        dropped = sum(qdisc["drops"] for qdisc in self._qdiscs() if qdisc["kind"] == "netem")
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
        for link in self.scenario.links:
            ports = self.wiring.port[link.a][link.b], self.wiring.port[link.b][link.a]
            self.mininet.addLink(self.switches[link.a], self.switches[link.b], *ports, **self._link_options(link))
        for node, port, host in self._attachments():
            self.mininet.addLink(self.switches[node], host, port, 0, MininetLink, intfName2=INTERFACE)
            # NFs read frames from a packet socket, so these must be whole and have their checksums.
            host.namespace.run(["ethtool", "-K", INTERFACE, "tx", "off", "rx", "off", "gso", "off", "gro", "off"])

    def _link_options(self, link: Link) -> dict[str, Any]:
        capacity_mbps = link.capacity_mbps * self.rate_scale
        # netem's limit counts the frames in flight as well as those that wait.
        limit = math.ceil(capacity_mbps * (link.delay_ms + queue_ms(capacity_mbps)) * 125 / _SMALL_FRAME_BYTES)
        shape = {"bw": capacity_mbps, "delay": f"{link.delay_ms * 1000:.0f}us", "max_queue_size": limit}
        return {"cls": TCLink, "cls1": _AnyRateIntf, "cls2": _AnyRateIntf, **shape}

    def _start_switches(self) -> None:
        super()._start_switches()
        self._check_shaping()

    def _check_shaping(self) -> None:
        """Mininet logs a failure of tc and goes on."""
        present = {(qdisc["dev"], qdisc["kind"]) for qdisc in self._qdiscs()}
        for here, ports in self.wiring.port.items():
            for there in ports:
                for kind in "htb", "netem":
                    if (self._interface(here, there), kind) not in present:
                        raise ClusprError(
                            f"tc could not put {kind} on the link from {here} to {there}. Try --datapath userspace."
                        )

    def _set_dropping(self, links: set[Link]) -> None:
        for link in self._dropping ^ links:
            options = self._link_options(link)
            netem = ["netem", "delay", options["delay"], "limit", str(options["max_queue_size"])]
            loss = ["loss", "100%" if link in links else "0%"]
            for interface in self._interface(link.a, link.b), self._interface(link.b, link.a):
                place = ["dev", interface, "parent", "5:1", "handle", "10:"]  # where TCLink puts netem
                self.namespace.run(["tc", "qdisc", "change", *place, *netem, *loss])
        self._dropping = links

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
