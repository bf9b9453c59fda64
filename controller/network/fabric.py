"""The switches and links: which of them work, and the standing rules that follow from that."""

import math
from collections.abc import Callable, Collection, Iterable

from cluspr.network import Network
from cluspr.wiring import Wiring
from controller.messages import Setup
from controller.network.link_delays import LinkDelays
from controller.network.messages import SwitchMessage
from controller.network.outage import Ends, Outage, working_network
from controller.network.probes import Prober
from controller.network.route_order import RouteOrder
from controller.network.switch_tables import Switch
from controller.steering.flow_rules import Placed
from controller.steering.standing import StandingRules

# After the controller's start, switches get this long to connect before any is suspected. It is on the wall clock,
# as are the 8 s that Open vSwitch may wait between attempts.
FIRST_CONNECT_GRACE_S = 15
_READS_AT_ONCE = 8  # parsing every switch's tables in one go would keep echo requests waiting


class Fabric:
    """A switch forwards without its controller. So one that is out of touch is down only once all its links are."""

    def __init__(self, setup: Setup, probe_interval_s: float, outage: Outage, silent: Iterable[Ends]) -> None:
        self.intact = Network(setup.nodes, setup.links)
        self.wiring = Wiring(setup.nodes, setup.links)
        self.outage = outage
        self.network = working_network(self.intact, outage)
        self._probing = probe_interval_s > 0
        self._delays = LinkDelays(setup.links, setup.clock, outage.delays_ms if self._probing else ())
        links = [(link.a, link.b) for link in setup.links]
        self.prober = Prober(links, self.wiring, self._delays, probe_interval_s, setup.clock, silent)
        self._standing = StandingRules(self.intact, self.wiring)
        self._busy: dict[Switch, None] = {}
        self.switches = {
            node: Switch(dpid, self._standing.pipeline(node), self._busy) for node, dpid in self.wiring.dpid.items()
        }
        self._order = RouteOrder(self.switches, self.wiring, self.network)
        self._ports_up: dict[str, set[int]] = {}
        self._grace_ends_at = math.inf
        self._expected = set(self.switches)  # those that have not connected yet, until the grace ends
        self._stale = True
        self._reroute(None)

    @property
    def ready(self) -> bool:
        return all(switch.reconciled for switch in self.switches.values())

    def install(self, rules: Iterable[Placed]) -> None:
        for node, rule in rules:
            self.switches[node].want(rule.key, rule)

    def uninstall(self, rules: Iterable[Placed]) -> None:
        for node, rule in rules:
            self.switches[node].want(rule.key, None)

    def connect(self, node: str, ports_up: Collection[int], now: float) -> None:
        self.switches[node].connect()
        self.set_ports(node, ports_up)
        if node in self._expected:
            self._expected.remove(node)
            self._grace_ends_at = now + FIRST_CONNECT_GRACE_S

    def disconnect(self, node: str) -> None:
        self.switches[node].disconnect()
        self._stale = True

    def set_ports(self, node: str, ports_up: Collection[int]) -> None:
        self._ports_up[node], self._stale = set(ports_up), True

    def take_probe(self, node: str, port: int, round_trip_s: float, now: float) -> bool:
        """Returns whether that is news."""
        news = self.prober.take_answer(node, port, round_trip_s, now)
        self._stale |= news
        return news

    def probe(self, now: float, in_use: Callable[[Ends], bool]) -> list[SwitchMessage]:
        def matters(ends: Ends) -> bool:
            return in_use(ends) or not all(self.switches[node].connected for node in ends)

        silent_before = len(self.prober.silent)
        probes = self.prober.step(now, self._can_probe, matters)
        self._stale |= len(self.prober.silent) != silent_before
        for ends in self.prober.overdue:  # the fault may lie in the rules at either end
            for node in ends:
                self.switches[node].poll_soon()
        return list(probes)

    def assess(self, now: float) -> None:
        """Work out what is down, and change the standing rules to suit."""
        before = self.outage
        if self._expected and now >= self._grace_ends_at:
            self._expected, self._stale = set(), True
        links = frozenset(self._links_down()) if self._stale else before.links
        nodes = {node for node in before.nodes if not self.switches[node].reconciled}
        if self._stale:
            nodes.update([node for node in self.switches if self._seems_dead(node, links)])
        self._stale = False
        self.outage = Outage(links, frozenset(nodes), self._delays.changed)
        if self.outage != before:
            earlier, self.network = self.network, working_network(self.intact, self.outage)
            self._reroute(earlier)

    def requests(self, now: float) -> list[SwitchMessage]:
        reading, requests = sum(switch.may_answer_soon(now) for switch in self._busy), []
        for switch in list(self._busy):
            if not switch.has_work:
                del self._busy[switch]
            elif request := switch.next_request(now, reading < _READS_AT_ONCE, self._order.obstacles):
                requests.append(request)
                reading += switch.reading
        return requests

    def _reroute(self, before: Network | None) -> None:
        for node, place, rule in self._standing.changes(before, self.network):
            self.switches[node].want(place, rule)
        self._order.network = self.network
        for switch in self.switches.values():
            switch.reconsider_held()

    def _port_is_up(self, here: str, there: str) -> bool | None:
        """None if the switch is not there to say."""
        return self.wiring.port[here][there] in self._ports_up[here] if self.switches[here].connected else None

    def _links_down(self) -> Iterable[Ends]:
        for link in self.intact.links:
            ends = link.a, link.b
            said = self._port_is_up(link.a, link.b), self._port_is_up(link.b, link.a)
            if False in said:
                self.prober.silent.discard(ends)  # once its ports are back it starts with a clean record
            if False in said or ends in self.prober.silent or (None in said and ends in self.outage.links):
                yield ends

    def _seems_dead(self, node: str, links_down: Collection[Ends]) -> bool:
        if self.switches[node].connected or node in self._expected:
            return False
        if node not in self._ports_up and not self._probing:
            return True  # it has never been heard from, and nothing else can show whether it has rules
        others = [other for other in self.wiring.port[node] if other not in self.outage.nodes]
        return bool(others) and all((node, other) in links_down or (other, node) in links_down for other in others)

    def _can_probe(self, here: str, there: str) -> bool:
        if not (self.switches[here].can_probe and self._port_is_up(here, there)):
            return False
        if self.switches[there].connected:
            return self.switches[there].can_probe and bool(self._port_is_up(there, here))
        return there not in self._expected and there not in self.outage.nodes
