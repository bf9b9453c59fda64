"""Hosts that come and go beside a node's own: services and guests.

Each has an address of its node's /24, and sits behind the node's traffic host, which routes for it. So no switch gains
a port, and every datapath has them. All that is made here hangs on an interface in that host's namespace, which the
kernel removes, with its peer and their routes, however the testbed ends.
"""

import json
import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Network

from cluspr.client import Client
from cluspr.errors import CapacityError, ClusprError, InputError, unknown
from cluspr.wiring import GATEWAY_IP, NAT_PREFIX
from emulation.network.datapaths.base import Datapath
from emulation.network.hosts import INTERFACE, tcp_options, write_hosts_file
from emulation.system.namespaces import NetworkNamespace

_HOST_NAME = re.compile(r"(?![\d.]+$|[shn]\d+$|localhost$)[A-Za-z0-9][\w.-]{0,62}", re.ASCII)
_TABLE = 20  # of the traffic host's routes to its further hosts


@dataclass(frozen=True)
class FurtherHost:
    """It has `interface` in `namespace`. Another machine, at the far end of a cable, has neither."""

    name: str
    node: str
    ip: str
    namespace: NetworkNamespace | None = None
    interface: str | None = None
    is_guest: bool = False

    @property
    def port(self) -> str:
        """The interface of its node's traffic host that leads to it."""
        return f"x{self.ip.rpartition('.')[2]}"


def path_of(namespace: NetworkNamespace) -> str:
    """How `ip` is told of a namespace that has no name."""
    return f"/proc/{os.getpid()}/fd/{namespace.descriptor}"


class FurtherHosts:
    """A guest's namespace is closed when it leaves. Whoever hands in a service's keeps it open until then."""

    def __init__(self, datapath: Datapath, client: Client) -> None:
        self.by_name: dict[str, FurtherHost] = {}
        self._datapath, self._client = datapath, client
        self._routes: dict[str, list[str]] = {}  # where each namespace sends through the network, by its host's name
        self._routers: set[str] = set()
        self._lock = threading.Lock()

    def join(self, name: str, node: str, namespace: NetworkNamespace, *, is_guest: bool = False) -> FurtherHost:
        """Give a namespace an interface at a node. Of a guest's, nothing else is touched."""
        with self._lock:
            node, ip = self._place_for(name, node)
            interface = f"cluspr{self._datapath.wiring.dpid[node]}-{ip.rpartition('.')[2]}"
            host, routes = FurtherHost(name, node, ip, namespace, interface, is_guest), self._routes_for(namespace)
            veth = ["type", "veth", "peer", "name", interface, "netns", path_of(namespace)]
            self._router(node).run(["ip", "link", "add", "name", host.port, *veth])
            commands = [f"address add {ip}/32 dev {interface}", f"link set {interface} up"]
            commands += ["link set lo up"] * (not is_guest) + self._route_commands(host, routes)
            self._admit(host, lambda: _batch(namespace, commands))
            self._routes[name] = routes
            return host

    def join_by_cable(self, name: str, node: str, namespace: NetworkNamespace, interface: str) -> FurtherHost:
        """Take a machine that is plugged into an interface of this namespace. The interface stays where it is."""
        with self._lock:
            host = FurtherHost(name, *self._place_for(name, node), is_guest=True)
            # The same address gets the same MAC again, which the machine may still have in its ARP cache.
            mac = "0a:01:" + IPv4Network(host.ip).network_address.packed.hex(":")
            where = ["name", host.port, "address", mac, "netns", path_of(self._router(host.node))]
            namespace.run(["ip", "link", "add", "link", interface, *where, "type", "macvlan", "mode", "private"])
            self._admit(host)
            return host

    def leave(self, name: str) -> FurtherHost:
        """The flows that start or end there go too."""
        with self._lock:
            if name not in self.by_name:
                raise InputError(unknown("guest or service", name, self.by_name))
            host = self.by_name[name]
            self._announce({other: each for other, each in self.by_name.items() if other != name})
            self._remove(host)
            return host

    def resume(self) -> None:
        """After the controller was given the network anew, and perhaps with another dilation."""
        with self._lock:
            if self.by_name:
                self._announce(self.by_name)
            for name, routes in self._routes.items():
                host = self.by_name[name]
                assert host.namespace is not None
                with suppress(ClusprError):  # its user may have taken the interface down
                    _batch(host.namespace, self._route_commands(host, routes))

    def close(self) -> None:
        """The kernel would do this too, but a moment after the testbed has stopped."""
        with self._lock:
            while self.by_name:
                self._remove(self.by_name.popitem()[1])

    def _router(self, node: str) -> NetworkNamespace:
        return self._datapath.hosts[node].namespace

    def _place_for(self, name: str, node: str) -> tuple[str, str]:
        wiring, node = self._datapath.wiring, self._datapath.known(node)
        if name in self.by_name or name in wiring.dpid:
            raise InputError(f"the name {name!r} is taken by a {'node' if name in wiring.dpid else 'guest or service'}")
        if not _HOST_NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot name a host. Use up to 63 letters, digits, dots, dashes and underscores, "
                "but no address, and no short name such as h7."
            )
        taken = {host.ip for host in self.by_name.values()}
        for ip in (ips := wiring.further_ips(node)):
            if ip not in taken:
                return node, ip
        raise CapacityError(f"{node} has {len(ips)} guests and services, and no address for another")

    def _routes_for(self, namespace: NetworkNamespace) -> list[str]:
        """The testbed's own addresses, and all others too if the namespace has no way to them."""
        # Asked for the main table alone, some releases of `ip` fail in a namespace that has none yet.
        listed = json.loads(namespace.run(["ip", "-json", "-4", "route", "show", "table", "all"]) or "[]")
        present = {route["dst"]: route for route in listed if route.get("table", "main") == "main"}
        ours = [IPv4Network(self._datapath.wiring.hosts_prefix), IPv4Network(NAT_PREFIX)]
        for prefix, route in present.items():
            if prefix != "default" and any(IPv4Network(prefix).subnet_of(each) for each in ours):
                raise InputError(
                    f"the namespace already routes {prefix} by {route.get('dev', 'another way')}, and the testbed "
                    f"needs {ours[0]} and {ours[1]}. Is it attached already?"
                )
        return [*map(str, ours), *(() if "default" in present else ["default"])]

    def _route_commands(self, host: FurtherHost, routes: list[str]) -> list[str]:
        way = f"via {GATEWAY_IP} dev {host.interface} onlink {tcp_options(self._datapath.clock)}"
        # With a metric of its own, it never replaces a route that its user adds later.
        return [f"route replace {prefix} metric 9999 {way}" for prefix in routes]

    def _admit(self, host: FurtherHost, configure: Callable[[], None] = lambda: None) -> None:
        """Route for a host whose port has just been made. If that fails, the port goes."""
        router, port = self._router(host.node), host.port
        try:
            if host.node not in self._routers:
                # What the network delivers to any other address must not go back into it.
                rules = [f"priority 20 iif {INTERFACE} lookup {_TABLE}", f"priority 200 iif {INTERFACE} blackhole"]
                _batch(router, [f"rule add {rule}" for rule in rules])
                # A packet that early demux has matched to one of this host's own sockets would not be forwarded.
                router.configure({f"ipv4/conf/{INTERFACE}/forwarding": 1, "ipv4/ip_early_demux": 0})
                self._routers.add(host.node)
            # ARP is answered for every address, but by the rules only to this host.
            settings = {"conf/{}/forwarding": 1, "conf/{}/proxy_arp": 1, "conf/{}/arp_ignore": 8}
            settings |= {"neigh/{}/proxy_delay": 0}
            router.configure({f"ipv4/{name.format(port)}": value for name, value in settings.items()})
            commands = [f"link set {port} up", f"route add {host.ip} dev {port} table {_TABLE}"]
            _batch(router, commands + [f"rule add {rule}" for rule in _rules(host)])
            configure()
            self._announce(self.by_name | {host.name: host})
        except BaseException:
            self._unplug(host)
            raise

    def _remove(self, host: FurtherHost) -> None:
        self._routes.pop(host.name, None)
        self._unplug(host)
        if host.is_guest and host.namespace:
            host.namespace.close()

    def _unplug(self, host: FurtherHost) -> None:
        commands = [f"link delete {host.port}", *(f"rule delete {rule}" for rule in _rules(host))]
        with suppress(ClusprError):  # some of it may be gone, or never have been made
            _batch(self._router(host.node), commands, "-force")

    def _announce(self, hosts: dict[str, FurtherHost]) -> None:
        self._client.set_hosts({"name": each.name, "node": each.node, "ip": each.ip} for each in hosts.values())
        self.by_name = hosts
        addresses = {name: host.ip for name, host in hosts.items()}
        write_hosts_file(self._datapath.hosts_file, self._datapath.wiring, addresses)


def _rules(host: FurtherHost) -> list[str]:
    """All that it sends, and all that the node's own host sends to it, crosses the network."""
    return [
        f"priority 21 iif {host.port} from {host.ip} lookup main",
        f"priority 22 iif {host.port} blackhole",
        f"priority 23 iif lo to {host.ip} lookup main",
    ]


def _batch(namespace: NetworkNamespace, commands: list[str], *options: str) -> None:
    namespace.run(["ip", *options, "-batch", "-"], stdin="\n".join(commands))
