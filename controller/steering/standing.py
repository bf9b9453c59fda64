"""The rules that belong to no flow: each switch's fixed pipeline, and its way to every other switch."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from cluspr.network import Network
from cluspr.wiring import HOST_PORT, NF_PORT, Wiring
from controller.steering.rules import (
    ANY_TAG,
    CONTROLLER_PORT,
    IN_PORT,
    Key,
    Rule,
    Table,
    go_to,
    key,
    leave_by,
    tag,
    tags_for,
)

# No switch has number 0, so probes can borrow its tags. The far end of the link turns one into the other.
PROBE_OUT, PROBE_BACK = tag(0, flow=1), tag(0, flow=2)

DEFAULT_ROUTE = key(Table.ROUTE, 0)


@cache
def route_key(dpid: int) -> Key:
    """Where a switch keeps its rule for the way to this one."""
    return key(Table.ROUTE, 10, eth_dst=tags_for(dpid))


class StandingRules:
    """A switch's most used port is its default, so it needs rules only for the destinations that lie elsewhere.

    The default is that of the intact network and never changes. After a failure, each destination
    therefore moves by one message, and no other destination notices.
    """

    def __init__(self, intact: Network, wiring: Wiring) -> None:
        self._intact, self._wiring = intact, wiring
        self._default = [int(np.bincount(row[row >= 0], minlength=1).argmax()) for row in intact.next_hop]

    def pipeline(self, node: str) -> Iterator[Rule]:
        """What a switch holds whatever fails."""
        for port in HOST_PORT, NF_PORT:
            # Hosts cannot tag packets themselves: what no flow's rule takes ends here, and is counted.
            yield Rule(key(Table.ENTRY, 20, in_port=port))
        for dpid in 0, self._wiring.dpid[node]:
            yield go_to(key(Table.ENTRY, 10, eth_dst=tags_for(dpid)), Table.STOPS)
        yield go_to(key(Table.ENTRY, 5, eth_dst=ANY_TAG), Table.ROUTE)
        yield Rule(key(Table.ENTRY, 0))
        yield Rule(key(Table.STOPS, 10, eth_dst=PROBE_OUT), (("eth_dst", PROBE_BACK),), output=IN_PORT)
        yield Rule(key(Table.STOPS, 10, eth_dst=PROBE_BACK), output=CONTROLLER_PORT)
        yield Rule(key(Table.STOPS, 0))
        if ports := self._wiring.port[node]:
            usual = self._intact.nodes[self._default[self._intact.index[node]]].id
            yield leave_by(DEFAULT_ROUTE, ports[usual])
        for port in HOST_PORT, NF_PORT, *ports.values():
            # A switch ignores an output to the port that the packet came in on, unless it is called IN_PORT.
            yield Rule(key(Table.OUTPUT, 20, metadata=port, in_port=port), output=IN_PORT)
            yield Rule(key(Table.OUTPUT, 10, metadata=port), output=port)

    def changes(self, before: Network | None, after: Network) -> Iterator[tuple[str, Key, Rule | None]]:
        """The routing rules to add, or for None to remove, at each switch. O(N^2) in NumPy, plus the changes."""
        nodes, default = self._intact.nodes, np.array(self._default)[:, None]
        old, new = default if before is None else self._hops(before), self._hops(after)
        for here, target in np.argwhere((old != new) & (new >= 0)).tolist():
            node, ahead = nodes[here].id, new.item(here, target)
            place = route_key(self._wiring.dpid[nodes[target].id])
            port = self._wiring.port[node][nodes[ahead].id]
            yield node, place, None if ahead == self._default[here] else leave_by(place, port)

    def _hops(self, network: Network) -> np.ndarray:
        # A packet for a switch that is cut off keeps its usual way, and ends at the failure. That cannot loop.
        return np.where(network.next_hop >= 0, network.next_hop, self._intact.next_hop)
