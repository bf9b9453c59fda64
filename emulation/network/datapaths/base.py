"""What every datapath shares: the Mininet network of switches and hosts, and the faults it can suffer."""

import re
import socket
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, ClassVar

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from cluspr.clock import Clock
from cluspr.errors import InputError, unknown
from cluspr.model import Link, Scenario, directions_of
from cluspr.traffic import Event
from cluspr.wiring import HOST_PORT, NF_PORT, Wiring
from emulation.network.hosts import INTERFACE, TestbedHost, write_hosts_file
from emulation.network.links.shape import LinkShape
from emulation.network.openvswitch import OpenVSwitch
from emulation.network.port_labels import label_ports
from emulation.network.shells import ShellOnDemand
from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import run_in_bursts

_CLOSED_PORT = 1  # on the loopback of the testbed's own namespace

Direction = tuple[str, str]  # of a link: from one node to the other


class TestbedSwitch(ShellOnDemand, OVSSwitch):
    """An ordinary Open vSwitch bridge."""


class _Relay(ShellOnDemand, RemoteController):
    def checkListening(self) -> None:
        """Mininet would check with telnet, which the controller would see as a broken switch."""


class Datapath(ABC):
    """Switch `s7` has datapath id 7, traffic host `h7` and NF host `n7`. Users' names never reach an interface."""

    name: ClassVar[str]
    switch_class: ClassVar[type] = TestbedSwitch
    switch_options: ClassVar[dict[str, str]] = {}
    settings: ClassVar[dict[str, object]] = {"vlan-limit": 1}
    # How each of ovs-vswitchd's threads is scheduled, by the start of its name.
    thread_priorities: ClassVar[dict[str, Callable[[int], None]]] = {
        # The revalidator checks the whole cache after each change of a rule. The next change should not wait.
        "ovs-vswitchd": partial(run_in_bursts, niceness=-10),
        "revalidator": partial(run_in_bursts, niceness=4),
    }

    def __init__(self, scenario: Scenario, clock: Clock, ovs: OpenVSwitch, namespace: NetworkNamespace) -> None:
        self.scenario, self.clock, self.ovs, self.namespace = scenario, clock, ovs, namespace
        self.links = {ends: link for link in scenario.links for ends in directions_of(link)}
        self.shapes = {ends: LinkShape(link.delay_ms, link.capacity_mbps) for ends, link in self.links.items()}
        self.wiring = Wiring(scenario.nodes, scenario.links)
        self.hosts_file = ovs.directory / "hosts"
        self.notes: list[str] = []
        self.switches: dict[str, Any] = {}
        self.hosts: dict[str, TestbedHost] = {}
        self.nf_hosts: dict[str, TestbedHost] = {}
        self.dead_switches: set[str] = set()
        self.disconnected: set[str] = set()  # from the controller; the dead ones too
        self.cut_links: dict[frozenset[str], bool] = {}  # whether the cut is silent
        self._dark: set[Link] = set()  # without carrier
        self._fault_lock = threading.Lock()
        self.on_config: Callable[[Event], None] = lambda _: None  # for what Mininet's `intf.config` asks

    @contextmanager
    def running(self, openflow_port: int) -> Iterator[None]:
        with ExitStack() as stack:
            self._start_open_vswitch(stack)
            with self.namespace.entered(), self.ovs.as_default():
                # Mininet's own initialisation would change kernel settings of the whole machine.
                Mininet.inited = True
                self.mininet = Mininet(controller=None, build=False)
                stack.callback(self._remove_nodes)
                self.mininet.addController("c0", _Relay, namespace=self.namespace, port=openflow_port)
                self._add_nodes()
                self._wire(stack)
            for here, there in self.links:
                interface = self.switches[here].intfs[self.wiring.port[here][there]]
                interface.reshape = partial(self._reshape, here, there)
            write_hosts_file(self.hosts_file, self.wiring)
            self._bring_up_hosts()
            self.notes += label_ports([host.namespace for host in self.hosts.values()], INTERFACE)
            self._start_switches()
            self._shape(self.shapes)
            for name, schedule in self.thread_priorities.items():
                for thread in self.ovs.threads(name):
                    schedule(thread)
            self.mininet.built = True
            yield

    def set_clock(self, clock: Clock) -> None:
        """Run at another speed from now on."""
        with self._fault_lock, ThreadPoolExecutor(4) as pool:
            self.clock = clock
            list(pool.map(lambda host: host.set_clock(clock), self.hosts.values()))
            self._shape(self.shapes)

    def known(self, node: str) -> str:
        """The node that has this id, or this switch or host name."""
        if node in self.switches:
            return node
        if (short := re.fullmatch(r"[shn](\d{1,4})", node, re.ASCII)) and int(short[1]) in self.wiring.node:
            return self.wiring.node[int(short[1])]
        raise InputError(unknown("node", node, self.switches))

    def host(self, name: str) -> TestbedHost:
        """A node's traffic host, or its NF host if `name` is that one's, such as n7."""
        node = self.known(name)
        nf_host = self.nf_hosts.get(node)
        return nf_host if nf_host is not None and nf_host.name == name != node else self.hosts[node]

    def link_between(self, a: str, b: str) -> tuple[str, str]:
        a, b = self.known(a), self.known(b)
        if b not in self.wiring.port[a]:
            raise InputError(f"no link joins {a} and {b}; {a} is linked to {', '.join(self.wiring.port[a])}")
        return a, b

    def set_link(self, a: str, b: str, *, both_ways: bool = True, **changes: float | None) -> None:
        """Change some of delay_ms, capacity_mbps, loss_percent and jitter_ms, in the scenario's units."""
        a, b = self.link_between(a, b)
        with self._fault_lock:
            self.shapes[a, b] = self.shapes[a, b].changed(**changes)
            if both_ways:
                self.shapes[b, a] = self.shapes[b, a].changed(**changes)
            elif self.links[a, b].shared:
                self.shapes[b, a] = self.shapes[b, a].changed(capacity_mbps=changes.get("capacity_mbps"))
            self._shape([(a, b), (b, a)])

    def cut_link(self, a: str, b: str, *, silent: bool = False) -> None:
        """Both switches see their port go down. A silent cut only loses every frame."""
        with self._fault_lock:
            self.cut_links[frozenset(self.link_between(a, b))] = silent
            self._apply_faults()

    def restore_link(self, a: str, b: str) -> None:
        with self._fault_lock:
            self.cut_links.pop(frozenset(self.link_between(a, b)), None)
            self._apply_faults()

    def kill_switch(self, node: str) -> None:
        """It loses its controller, its rules and its links.

        The bridge itself stays: deleting one empties the datapath that all share, and costs other flows packets.
        """
        node = self.known(node)
        with self._fault_lock:
            self.dead_switches.add(node)
            self._apply_faults(self._aim_at(node, _CLOSED_PORT))
            self.ovs.ofctl("del-flows", self.switches[node].name)

    def disconnect_switch(self, node: str) -> None:
        """It loses its controller, and goes on forwarding."""
        self.ovs.vsctl(*self._aim_at(self.known(node), _CLOSED_PORT))

    def restore_switch(self, node: str) -> None:
        """It connects to its controller again. One that was killed has empty tables."""
        node = self.known(node)
        with self._fault_lock:
            self.dead_switches.discard(node)
            self._apply_faults(self._aim_at(node, self.mininet.controllers[0].port))

    def unmatched_packets(self) -> int:
        """How many packets the switches dropped because no flow's rule took them."""
        self.ovs.await_cache()  # the rules' counters lag the datapath's
        # One at a time, each would cost a turn of ovs-vswitchd's main loop over all bridges.
        with ThreadPoolExecutor(16) as pool:
            tables = list(pool.map(lambda switch: self.ovs.ofctl("dump-flows", switch.name), self.switches.values()))
        return sum(int(count) for table in tables for count in re.findall(r"n_packets=(\d+).* actions=drop", table))

    def overflowed_receivers(self) -> int:
        """How many datagrams reached their host, but not their program, which was too slow to read them."""
        total = 0
        for host in self.hosts.values():
            table = host.statistics("snmp")
            names, counts = (line.split() for line in table if line.startswith("Udp:"))
            total += int(counts[names.index("RcvbufErrors")])
        return total

    def undelivered_frames(self) -> tuple[int, int]:
        """Of the frames that hosts and NFs sent: those the network was too busy to take, and those it took and kept."""
        refused = kept = 0
        for _, _, host in self._attachments():
            for name, *counts in map(str.split, host.statistics("dev")):
                if name == f"{INTERFACE}:":
                    received, sent, dropped = (int(counts[column]) for column in (1, 9, 11))
                    refused, kept = refused + dropped, kept + sent - received
        return refused, kept

    def lateness(self) -> list[int] | None:
        """The links' lateness histogram, if they keep one."""
        return None

    @abstractmethod
    def drops(self) -> Counter[str]:
        """Frames dropped so far by the links and the emulator, by cause."""

    @abstractmethod
    def mirror(self, node: str, port: int) -> AbstractContextManager[socket.socket]:
        """A socket that receives a copy of each frame through a switch's port, in both directions."""

    @abstractmethod
    def _wire(self, stack: ExitStack) -> None:
        """Join switches to each other and to their hosts. What needs closing goes on the stack."""

    @abstractmethod
    def _shape(self, directions: Iterable[Direction]) -> None:
        """Make these behave as `shapes` says."""

    @abstractmethod
    def _set_dropping(self, links: set[Link]) -> None:
        """Make exactly these links lose every frame."""

    @abstractmethod
    def _set_carrier(self, changes: list[tuple[str, str, bool]], vsctl_commands: Sequence[str]) -> None:
        """Show each switch that its port to the other node is up, or down, and run the commands at that moment."""

    def _reshape(self, here: str, there: str, **settings: Any) -> None:
        self.on_config(Event(0, "set-link", (here, there), one_way=True, **settings))

    def _emulated_shape(self, direction: Direction) -> LinkShape:
        return self.shapes[direction].on_the_wall_clock(self.clock)

    def _attachments(self) -> Iterator[tuple[str, int, TestbedHost]]:
        for port, hosts in (HOST_PORT, self.hosts), (NF_PORT, self.nf_hosts):
            for node, host in hosts.items():
                yield node, port, host

    def _start_open_vswitch(self, stack: ExitStack) -> None:
        stack.enter_context(self.ovs.running(self.settings))

    def _add_nodes(self) -> None:
        for node, dpid in self.wiring.dpid.items():
            self.switches[node] = self.mininet.addSwitch(
                f"s{dpid}",
                self.switch_class,
                namespace=self.namespace,
                dpid=f"{dpid:x}",
                protocols="OpenFlow13",
                **self.switch_options,
            )
            self.hosts[node] = self.mininet.addHost(f"h{dpid}", TestbedHost, hosts_file=self.hosts_file)
        for node in self.wiring.nf_nodes:
            self.nf_hosts[node] = self.mininet.addHost(
                f"n{self.wiring.dpid[node]}", TestbedHost, hosts_file=self.hosts_file
            )

    def _bring_up_hosts(self) -> None:
        hosts = [(host, self.wiring.host_mac(node), self.wiring.host_ip(node)) for node, host in self.hosts.items()]
        nf_hosts = [(host, "0a:00:00:00:00:00", None) for host in self.nf_hosts.values()]
        with ThreadPoolExecutor(4) as pool:
            for job in [pool.submit(host.bring_up, mac, ip, self.clock) for host, mac, ip in (*hosts, *nf_hosts)]:
                job.result()

    def _start_switches(self) -> None:
        switches = list(self.switches.values())
        for switch in switches:
            switch.batch = True
            switch.start(self.mininet.controllers)
        self.switch_class.batchStartup(switches, run=self.ovs.run_mininet_batch)  # type: ignore[attr-defined]

    def _aim_at(self, node: str, openflow_port: int) -> list[str]:
        (self.disconnected.add if openflow_port == _CLOSED_PORT else self.disconnected.discard)(node)
        return ["--", "set", "Controller", self.switches[node].name, f'target="tcp:127.0.0.1:{openflow_port}"']

    def _apply_faults(self, vsctl_commands: Sequence[str] = ()) -> None:
        dark, dropping = set(), set()
        for link in self.scenario.links:
            ends = frozenset((link.a, link.b))
            if ends & self.dead_switches or self.cut_links.get(ends) is False:
                dark.add(link)
            if link in dark or ends in self.cut_links:
                dropping.add(link)
        changes = [(here, there, link not in dark) for link in dark ^ self._dark for here, there in directions_of(link)]
        # A real link loses its frames and its carrier together, so neither may go long before the other.
        self._set_dropping(dropping - (dark - self._dark))
        self._set_carrier(changes, vsctl_commands)
        self._set_dropping(dropping)
        self._dark = dark

    def _remove_nodes(self) -> None:
        # Mininet's own stop deletes interfaces one by one. Ours go with their namespaces.
        for node in self.mininet.values():
            node.end_shell()
        for host in self.mininet.hosts:
            host.namespace.close()
