"""Decides when a switch may change a standing rule, so that the switches' rules never form a loop.

A change is sent only if, from the new next hop, no packet could come back to this switch, whichever of the changes
that are on their way have been made. A switch that refuses a rule, or is out of touch, therefore holds up the changes
that depend on it, and no others. The switch nearest to a destination can always change, so all get their turn.
"""

from collections.abc import Iterator, Mapping

from cluspr.network import Network
from cluspr.wiring import Wiring
from controller.network.switch_tables import Switch
from controller.steering.rules import Key, Rule
from controller.steering.standing import DEFAULT_ROUTE, route_key


class RouteOrder:
    def __init__(self, switches: Mapping[str, Switch], wiring: Wiring, network: Network) -> None:
        self.network = network
        self._switches = switches
        self._node = {switch: node for node, switch in switches.items()}
        self._destination = {route_key(dpid): node for node, dpid in wiring.dpid.items()}
        self._neighbour = {node: {port: far for far, port in ports.items()} for node, ports in wiring.port.items()}

    def obstacles(self, switch: Switch, place: Key, rule: Rule | None) -> list[Switch]:
        """Nothing if this change is safe now. Otherwise the switches of which one must change first."""
        node = self._node[switch]
        if place == DEFAULT_ROUTE and rule is not None:
            if not switch.lacks_only_its_default:
                return [switch]  # or the default would take packets that other rules are meant for
            places = [each for each in self._destination if each not in switch.wanted]
        else:
            places = [place] if place in self._destination else []
        for each in places:
            if crossed := self._way_back(node, each, rule):
                return [self._switches[name] for name in crossed]
        return []

    def _way_back(self, start: str, place: Key, rule: Rule | None) -> set[str]:
        """The switches that a packet could cross, if with this rule it might return. O(the path's length)."""
        crossed, destination = {start}, self._destination[place]
        hops = [(start, ahead) for ahead in self._next_hops(start, [rule])] if start != destination else []
        while hops:
            last, node = hops.pop()
            if node == start:
                return crossed
            if node == destination or node in crossed:
                continue
            if (switch := self._switches[node]).known:
                crossed.add(node)
                hops += [(node, ahead) for ahead in self._next_hops(node, switch.may_hold(place))]
            elif node in self.network.neighbours[last]:
                return crossed | {node}  # its tables have never been read, so it may send the packet anywhere
        return set()

    def _next_hops(self, node: str, rules: list[Rule | None]) -> Iterator[str]:
        neighbours = self._neighbour[node]
        for rule in rules + self._switches[node].may_hold(DEFAULT_ROUTE) if None in rules else rules:
            if rule is not None and rule.metadata in neighbours:
                yield neighbours[rule.metadata]
