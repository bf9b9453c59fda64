"""Compiles a route into the stops that its packets make, and those into rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from cluspr.network import Network
from cluspr.wiring import HOST_PORT, NF_PORT, Wiring
from controller.steering.classifier import Classifier
from controller.steering.rules import Key, Rule, Table, go_to, handover_mac, key, leave_by, tag

MAX_CHAIN = 128  # a position takes 7 bits of the handover MAC
MAX_PATH = 1900  # with the chain, a stop's index then fits its 11 bits

Placed = tuple[str, Rule]  # a rule, and the node whose switch holds it


@dataclass(frozen=True, slots=True)
class Stop:
    """A switch where a flow has rules: an end, an instance (by its number) or a waypoint.

    Standing rules lead from one stop to the next, unless it is `direct`: then the link between the two does.
    """

    node: str
    instance: int | None = None
    direct: bool = False


@dataclass(frozen=True, slots=True)
class Itinerary:
    """Each new route of a flow has its own generation, so a packet in flight never meets the other route's rules."""

    generation: int
    stops: tuple[Stop, ...]

    @property
    def instances(self) -> list[int]:
        return [stop.instance for stop in self.stops if stop.instance is not None]

    def path(self, network: Network) -> tuple[str, ...] | None:
        """Where the standing rules of this network take the packets, or None if they do not arrive."""
        crossed = [self.stops[0].node]
        for start, end in pairwise(self.stops):
            if end.direct and end.node in network.neighbours[start.node]:
                crossed.append(end.node)
            elif not end.direct and network.shortest_delay_ms(start.node, end.node) < float("inf"):
                crossed += network.path(start.node, end.node)[1:]
            else:
                return None
        return tuple(crossed)

    def transits(self, network: Network) -> Iterator[tuple[str, str]]:
        """Each (switch, next stop) whose standing rule a packet or a reply relies on."""
        for start, end in pairwise(self.stops):
            if not end.direct:
                for origin, target in (start.node, end.node), (end.node, start.node):
                    yield from ((node, target) for node in network.path(origin, target)[:-1])


def find_stops(path: tuple[str, ...], instances: Sequence[tuple[str, int]], network: Network) -> tuple[Stop, ...]:
    """The fewest stops that take a packet along `path`. `instances` gives each one's node and number."""
    stops, here = [Stop(path[0])], 0
    for node, number in [*instances, (path[-1], None)]:
        goal = len(path) - 1 if number is None else path.index(node, here)
        while True:
            reached, direct = _furthest(path, here, goal, network)
            here = reached
            if reached == goal:
                break
            stops.append(Stop(path[reached], direct=direct))
        stops.append(Stop(node, number, direct))
    return tuple(stops)


def _furthest(path: tuple[str, ...], start: int, goal: int, network: Network) -> tuple[int, bool]:
    """How far standing rules follow the path. If not even one hop, that hop is direct."""
    if network.path(path[start], path[goal]) == path[start : goal + 1]:
        return goal, False
    reached = start
    while network.path(path[start], path[reached + 1]) == path[start : reached + 2]:
        reached += 1
    return (reached, False) if reached > start else (start + 1, True)


@dataclass(frozen=True, slots=True)
class FlowRules:
    """`gates` let packets in at the two ends. `inner` rules match only this itinerary's tags, and can go in first."""

    itinerary: Itinerary
    gates: tuple[Placed, ...]
    inner: tuple[Placed, ...]


def compile_rules(itinerary: Itinerary, number: int, classifier: Classifier, nat: bool, wiring: Wiring) -> FlowRules:
    """Six rules, and four more for each NF of the chain and two for each waypoint."""
    stops, last = itinerary.stops, len(itinerary.stops) - 1

    def tag_of(index: int, reply: bool) -> str:
        return tag(wiring.dpid[stops[index].node], number, itinerary.generation, reply, index)

    def send_on(place: Key, index: int, reply: bool) -> Placed:
        ahead = index - 1 if reply else index + 1
        here, there, next_tag = stops[index].node, stops[ahead].node, tag_of(ahead, reply)
        if stops[max(index, ahead)].direct:
            return here, leave_by(place, wiring.port[here][there], eth_dst=next_tag)
        return here, go_to(place, Table.STOPS if here == there else Table.ROUTE, eth_dst=next_tag)

    inner: list[Placed] = []
    position = 0
    for index, stop in enumerate(stops):
        for reply in False, True:
            arriving = key(Table.STOPS, 10, eth_dst=tag_of(index, reply))
            if stop.instance is not None:
                # An NF sees one tag in both directions. So when it answers a packet itself, by flipping the
                # direction in the source MAC, its answer meets the same rule as any reply.
                macs = {
                    "eth_dst": tag_of(index, False),
                    "eth_src": handover_mac(position, reply, stop.instance, number),
                }
                inner.append((stop.node, leave_by(arriving, NF_PORT, **macs)))
                inner.append(send_on(key(Table.ENTRY, 30, in_port=NF_PORT, **macs), index, reply))
            elif 0 < index < last:
                inner.append(send_on(arriving, index, reply))
            elif index == (0 if reply else last):
                inner.append((stop.node, leave_by(arriving, HOST_PORT, eth_dst=wiring.host_mac(stop.node))))
        position += stop.instance is not None

    gates: list[Placed] = []
    replies, priority = (classifier.translated_replies(number), 50) if nat else (classifier.replies(), 30)
    for packets, rank, index, reply in (classifier, 40, 0, False), (replies, priority, last, True):
        gates.append(send_on(key(Table.ENTRY, rank, in_port=HOST_PORT, **packets.fields()), index, reply))
        # Above every plain gate, or a flow of pings would take the ICMP errors of other flows' connections.
        gates.append(send_on(key(Table.ENTRY, rank + 40, in_port=HOST_PORT, **packets.label_fields()), index, reply))
    return FlowRules(itinerary, tuple(gates), tuple(inner))
