"""Open vSwitch in userspace, tuned: every link and host is a VLAN on one trunk that a polling thread serves.

Each port of a switch is a patch port to a hidden bridge, which tags the frame with the port's VLAN and sends it
down the trunk. The link loop holds it for the link's delay, and returns it tagged for the port at the other end.
"""

import os
import re
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any, ClassVar

from mininet.link import Link as MininetLink

from cluspr.clock import Clock
from cluspr.errors import ClusprError, InputError
from cluspr.model import Link, directions_of
from cluspr.wiring import PROBE_ETHERTYPE
from emulation.network.datapaths import cache_guard
from emulation.network.datapaths.base import Datapath, Direction, TestbedSwitch
from emulation.network.hosts import INTERFACE
from emulation.network.links.interface import ShapedInterface
from emulation.network.links.loop import MAX_END, LinkLoop
from emulation.network.links.shared_trunk import SharedTrunk
from emulation.system.namespaces import run
from emulation.system.scheduling import prioritise

_HIDDEN_BRIDGE, _SWITCH_SIDE, _LINK_SIDE = "hidden", "trunk", "trunk-links"
_TRUNK_PORT = MAX_END + 1
_UNUSED_PORTS = 0x8000
_SO_SNDBUFFORCE = 32


def _hidden_peer(interface: str) -> str:
    return f"to-{interface}"


def read_thread_counters(report: str) -> tuple[int, int]:
    """How many frames Open vSwitch's threads received, and how many of those they could not look up."""
    received, unhandled = (
        sum(map(int, re.findall(rf"(?:{names}): +(\d+)", report)))
        for names in ("packets received|Rx packets", "failed upcall|Lost upcalls")
    )
    return received, unhandled


class _PatchedSwitch(TestbedSwitch):
    def intfOpts(self, intf: Any) -> str:
        return f"{super().intfOpts(intf)} type=patch options:peer={_hidden_peer(intf.name)}"


class _Port(ShapedInterface):
    """There is no kernel interface behind it."""

    def isUp(self, setUp: bool = False) -> bool:
        return True

    def status(self) -> str:
        return "OK"


class _LoopLink(MininetLink):
    @classmethod
    def makeIntfPair(cls, *_: object, **__: object) -> None:
        """The link loop carries the frames, so there is no veth pair."""


class UserspaceDatapath(Datapath):
    name = "userspace"
    switch_class = _PatchedSwitch
    switch_options: ClassVar[dict[str, str]] = {"datapath": "user"}
    settings: ClassVar[dict[str, object]] = {
        **Datapath.settings,
        # Without a sleep the polling thread spins on a core that the NFs need.
        "pmd-sleep-max": 100,
        "pmd-maxsleep": 100,  # its name in Open vSwitch 3.1
        # The exact-match cache hashes addresses and ports only, so a flow's hops would all collide in it.
        "emc-insert-inv-prob": 0,
        "n-revalidator-threads": 1,
        "n-handler-threads": 1,
        # Cached rules are checked when a rule changes anyway. Doing it twice a second as well only costs time.
        "max-revalidator": 5000,
        # A slow flow's cached rules should not expire between packets. But a removed flow's are checked until they do.
        "max-idle": 15_000,
        "stats-update-interval": 3_600_000,
    }
    thread_priorities: ClassVar[dict[str, Callable[[int], None]]] = {
        **Datapath.thread_priorities,
        "pmd": prioritise,  # every frame passes the polling thread
    }
    trunk_types: ClassVar[tuple[str, ...]] = ("afxdp", "system")

    def drops(self) -> Counter[str]:
        counters = self._loop.counters()
        # Open vSwitch 4 has only the second. Before it, only the first counts the main thread's frames too.
        report = "pmd-stats-show" if "pmd-stats-show" in self.ovs.appctl("list-commands") else "pmd-perf-show"
        received, unhandled = read_thread_counters(self.ovs.appctl(f"dpif-netdev/{report}"))
        # Frames still on their way were sent before `received` was read, so they are not taken for lost.
        behind = max(0, counters.to_trunk - received) + unhandled + counters.own_drops
        return Counter(
            link_queue=counters.queue_drops,
            link_down=counters.down_drops,
            link_loss=counters.loss_drops,
            emulator=behind,
        )

    def set_clock(self, clock: Clock) -> None:
        super().set_clock(clock)
        self._loop.set_clock(clock)

    def lateness(self) -> list[int]:
        return self._loop.lateness()

    @contextmanager
    def mirror(self, node: str, port: int) -> Iterator[socket.socket]:
        end = self._ends[node, port]
        if end in self._mirrored:
            raise ClusprError(f"port {port} of {node} is being captured already")
        writer, reader = socket.socketpair(type=socket.SOCK_DGRAM)
        with writer, reader:
            writer.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 16 << 20)
            self._mirrored.add(end)
            self._loop.set_mirror(end, writer)
            try:
                yield reader
            finally:
                self._loop.set_mirror(end, None)
                self._mirrored.remove(end)

    def _start_open_vswitch(self, stack: ExitStack) -> None:
        self._shared = stack.enter_context(closing(SharedTrunk()))
        stack.enter_context(self.ovs.running(self.settings, **self._shared.for_the_switch(self.ovs.directory)))

    def _wire(self, stack: ExitStack) -> None:
        attachments = list(self._attachments())
        if (needed := 2 * (len(self.scenario.links) + len(attachments))) > MAX_END:
            raise InputError(f"the network has {needed // 2} links and hosts; the testbed carries {MAX_END // 2}")
        run(["ip", "link", "add", _SWITCH_SIDE, "type", "veth", "peer", "name", _LINK_SIDE])
        for side in _SWITCH_SIDE, _LINK_SIDE:
            run(["ethtool", "-K", side, "tx", "off", "rx", "off", "txvlan", "off", "rxvlan", "off"])
            run(["ip", "link", "set", side, "mtu", "1520", "up"])
        self._ends: dict[tuple[str, int], int] = {}
        self._mirrored: set[int] = set()
        taps: list[int] = []
        stack.callback(_close_together, taps)
        self._loop = LinkLoop(_LINK_SIDE, _SWITCH_SIDE, self._shared)
        stack.callback(self._loop.close)
        for index, link in enumerate(self.scenario.links):
            a, b = (link.a, self.wiring.port[link.a][link.b]), (link.b, self.wiring.port[link.b][link.a])
            self._ends[a], self._ends[b] = 2 * index + 1, 2 * index + 2
            self.mininet.addLink(self.switches[link.a], self.switches[link.b], a[1], b[1], _LoopLink, intf=_Port)
            self._loop.connect(self._ends[a], self._ends[b], one_queue=link.shared)
        for index, (node, port, host) in enumerate(attachments, start=len(self.scenario.links)):
            self._ends[node, port] = end = 2 * index + 1
            self.mininet.addLink(self.switches[node], host, port, 0, _LoopLink, intf=_Port, intfName2=INTERFACE)
            taps.append(host.open_tap())
            self._loop.connect(end, end + 1, tap_of_b=taps[-1])
        self._add_hidden_bridge()
        self._loop.set_clock(self.clock)
        self._loop.start()

    def _add_hidden_bridge(self) -> None:
        commands = ["add-br", _HIDDEN_BRIDGE, "--", "set", "Bridge", _HIDDEN_BRIDGE, "datapath_type=netdev"]
        commands += ["fail_mode=secure", "other_config:disable-in-band=true"]
        self.ovs.vsctl(*commands)
        # Probes leave by the bridge's own interface. ovs-vswitchd's main thread sends them, and on the trunk it would
        # take a spin lock. Pre-empted with that by the real-time polling thread, it stops all traffic for 100 ms.
        run(["ip", "link", "set", _HIDDEN_BRIDGE, "up"])
        commands = []
        rules = [f"table=1,eth_type={PROBE_ETHERTYPE},actions=LOCAL", f"table=1,priority=0,actions={_TRUNK_PORT}"]
        guarded = cache_guard.is_needed()
        rules += cache_guard.rules(self.wiring.node) if guarded else []
        for (node, port), end in self._ends.items():
            interface = self.switches[node].intfs[port].name
            commands += _patch_port(_HIDDEN_BRIDGE, _hidden_peer(interface), interface, end)
            vlan = 0x1000 | end
            rules.append(f"in_port={end},actions=push_vlan:0x8100,set_field:{vlan}->vlan_vid,goto_table:1")
            guard = cache_guard.actions(self.wiring.dpid[node], port) if guarded else ""
            rules.append(f"in_port={_TRUNK_PORT},vlan_vid={vlan},actions=pop_vlan,{guard}output:{end}")
        self.ovs.vsctl(*commands)
        self.ovs.ofctl("--bundle", "add-flows", _HIDDEN_BRIDGE, "-", stdin="\n".join(rules))

    def _start_switches(self) -> None:
        super()._start_switches()
        # The trunk comes last. Once it has a polling thread, Open vSwitch 4 waits for that at each step of adding a
        # switch, and a hundred of them take minutes.
        self._add_trunk()

    def _add_trunk(self) -> None:
        for kind in self.trunk_types:
            self.ovs.vsctl(
                *("--if-exists", "del-port", _SWITCH_SIDE, "--", "add-port", _HIDDEN_BRIDGE, _SWITCH_SIDE),
                *("--", "set", "Interface", _SWITCH_SIDE, f"type={kind}", f"ofport_request={_TRUNK_PORT}"),
                # For a trunk that is not shared: on a veth pair, generic mode is a tenth cheaper than native.
                *(["options:xdp-mode=generic"] if kind == "afxdp" else []),
            )
            if (failure := self.ovs.vsctl("get", "Interface", _SWITCH_SIDE, "error").strip()) == "[]":
                break
        else:
            raise ClusprError(f"Open vSwitch cannot open the trunk: {failure}")
        if kind != "afxdp":
            self.notes.append(
                "AF_XDP is not available in this Open vSwitch, so the trunk is an ordinary port. Expect delays several "
                "milliseconds above plan, and loss from about 15 Mbit/s."
            )
        elif not self._loop.is_shared:
            self.notes.append("This Open vSwitch does not share memory with the links, so they carry less.")

    def _shape(self, directions: Iterable[Direction]) -> None:
        for here, there in directions:
            self._loop.set_shape(self._ends[here, self.wiring.port[here][there]], self._emulated_shape((here, there)))

    def _set_dropping(self, links: set[Link]) -> None:
        for link in self.scenario.links:
            for here, there in directions_of(link):
                self._loop.set_down(self._ends[here, self.wiring.port[here][there]], link in links)

    def _set_carrier(self, changes: list[tuple[str, str, bool]], vsctl_commands: Sequence[str]) -> None:
        # A patch port has no carrier to lose, so it is removed. The switch reports that as a port status.
        rehearsal, commands = [], list(vsctl_commands)
        for here, there, up in changes:
            switch, port = self.switches[here], self.wiring.port[here][there]
            interface = switch.intfs[port].name
            if up:
                rehearsal += _patch_port(switch.name, interface, _hidden_peer(interface), _UNUSED_PORTS + port)
                commands += _patch_port(switch.name, interface, _hidden_peer(interface), port)
            else:
                commands += ["--", "--if-exists", "del-port", interface]
        if rehearsal:
            # The cache still drops what arrives from a dead link. The port returns under an unused number first, so
            # that this is put right before the controller sends traffic that way.
            self.ovs.vsctl(*rehearsal)
            self.ovs.await_cache()
        if commands:
            self.ovs.vsctl(*commands)


def _close_together(taps: list[int]) -> None:
    """Closing one is mostly waiting for the kernel."""
    threads = [threading.Thread(target=os.close, args=[tap]) for tap in taps]
    for thread, tap in zip(threads, taps, strict=True):
        try:
            thread.start()
        except RuntimeError:  # Python is exiting
            os.close(tap)
    for thread in filter(threading.Thread.is_alive, threads):
        thread.join()


def _patch_port(bridge: str, name: str, peer: str, number: int) -> list[str]:
    return [
        *("--", "--may-exist", "add-port", bridge, name),
        *("--", "set", "Interface", name, "type=patch", f"options:peer={peer}", f"ofport_request={number}"),
    ]
