"""The switches and links: which of them work, and the standing rules that follow from that."""

from collections.abc import Callable, Collection, Iterable

from cluspr.network import Network
from cluspr.wiring import Wiring
from controller.messages import Setup
from controller.network.messages import SwitchMessage
from controller.network.outage import Outage, working_network
from controller.network.probes import Ends, Prober
from controller.network.switch_tables import Switch
from controller.steering.program import Placed
from controller.steering.standing import StandingRules

# A switch keeps forwarding without its controller, so it gets time to come back. After a start that
# must be more than the 8 s that Open vSwitch may wait between attempts.
RECONNECT_GRACE_S = 3
FIRST_CONNECT_GRACE_S = 15
BARRED_S = 30
_READS_AT_ONCE = 8  # parsing every switch's tables in one go would keep echo requests waiting


class Fabric:
    """`outage.links` are down in their own right. A dead switch takes its other links with it."""

    def __init__(self, setup: Setup, probe_interval_s: float, outage: Outage, silent: Iterable[Ends]) -> None:
        self.intact = Network(setup.nodes, setup.links)
        self.wiring = Wiring(setup.nodes, setup.links)
        self.outage = outage
        self.network = working_network(self.intact, outage)
        self.prober = Prober(setup.links, self.wiring, probe_interval_s, silent)
        self._standing = StandingRules(self.intact, self.wiring)
        self._busy: dict[Switch, None] = {}
        self.switches = {
            node: Switch(dpid, self._standing.pipeline(node), self._busy) for node, dpid in self.wiring.dpid.items()
        }
        self._ports_up: dict[str, set[int]] = {}
        self._give_up_at: dict[str, float] = {}
        self._barred_until: dict[str, float | None] = dict.fromkeys(outage.barred)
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
        first = node not in self._ports_up
        self.switches[node].connect()
        self.set_ports(node, ports_up)
        self._give_up_at.pop(node, None)
        if first:
            for other in self.switches.keys() - self._ports_up.keys():
                self._give_up_at[other] = now + FIRST_CONNECT_GRACE_S

    def disconnect(self, node: str, now: float) -> None:
        self.switches[node].disconnect()
        self._give_up_at[node], self._stale = now + RECONNECT_GRACE_S, True

    def set_ports(self, node: str, ports_up: Collection[int]) -> None:
        self._ports_up[node], self._stale = set(ports_up), True

    def bar(self, node: str, now: float) -> None:
        self._barred_until[node] = now + BARRED_S

    def take_probe(self, dpid: int, port: int) -> bool:
        """Returns whether that is news."""
        revived = self.prober.take_answer(dpid, port)
        self._stale |= revived
        return revived

    def probe(self, now: float, in_use: Callable[[Ends], bool]) -> list[SwitchMessage]:
        silent_before = len(self.prober.silent)
        probes = self.prober.step(now, self._testable, in_use)
        self._stale |= len(self.prober.silent) != silent_before
        return list(probes)

    def assess(self, now: float) -> None:
        """Work out what is down, and change the standing rules to suit."""
        before = self.outage
        links = frozenset(self._links_down()) if self._stale else before.links
        self._stale = False
        for node, until in list(self._barred_until.items()):
            if until is None:  # from before a restart
                self.bar(node, now)
            elif now >= until:
                del self._barred_until[node]
        nodes = {node for node in before.nodes if not self.switches[node].reconciled}
        nodes.update(node for node, deadline in self._give_up_at.items() if now >= deadline or self._is_dark(node))
        self.outage = Outage(links, frozenset(nodes), frozenset(self._barred_until))
        if self.outage != before:
            earlier, self.network = self.network, working_network(self.intact, self.outage)
            self._reroute(earlier)

    def requests(self, now: float) -> list[SwitchMessage]:
        reading, requests = sum(switch.reading for switch in self._busy), []
        for switch in list(self._busy):
            if not switch.has_work:
                del self._busy[switch]
            elif request := switch.next_request(now, may_read=reading < _READS_AT_ONCE):
                requests.append(request)
                reading += switch.reading
        return requests

    def _reroute(self, before: Network | None) -> None:
        for node, place, rule in self._standing.changes(before, self.network):
            self.switches[node].want(place, rule)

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

    def _is_dark(self, node: str) -> bool:
        """Whether all of an absent switch's neighbours that can say so have lost their link to it."""
        if node not in self._ports_up:
            return False
        said = [self._port_is_up(neighbour, node) for neighbour in self.wiring.port[node]]
        return False in said and True not in said

    def _testable(self, ends: Ends) -> bool:
        a, b = ends
        reconciled = self.switches[a].reconciled and self.switches[b].reconciled
        return reconciled and bool(self._port_is_up(a, b) and self._port_is_up(b, a))
