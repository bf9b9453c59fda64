"""The multi-stage heuristic of Bari et al., "On Orchestrating Virtual Network Functions" (CNSM 2015)."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from cluspr.algorithms.baselines.hops import fewest_hops
from cluspr.algorithms.baselines.trellis import HOST, NEW, NOTHING, RUNNING, Tariff, advance, find_offers
from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import Servers, Walk, admit_anywhere, servable, server_at, take
from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.algorithms.common.least_cost import Nodes
from cluspr.algorithms.common.resources import Room
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import TOLERANCE, Flow, Prices, route_delay_ms


def viterbi(
    flows: Sequence[Flow],
    allocation: Allocation,
    *,
    core_price: float = 1,
    hop_price: float = 1,
    server_price: float = 0,
    look_ahead: bool = True,
) -> None:
    """Each flow in turn takes its cheapest sequence of hosts, joined by the fewest hops. O(F J N^2).

    A running instance with room is free, a new one costs `core_price` a core and `server_price` on a node that runs
    none, and a link costs `hop_price` for each Mbit/s. It does not look at delay bounds. With
    `look_ahead`, as in the authors' program, each host is also charged for the hops from it to the destination. That
    steers the search alone, and draws instances to the flows' far ends.
    """
    stated = {"core_price": core_price, "hop_price": hop_price, "server_price": server_price}
    prices = Prices(*(options.number(name, price, 0) for name, price in stated.items()))
    search = _Search(allocation, prices, options.switch("look_ahead", look_ahead))
    everywhere = fewest_hops(allocation)
    for flow in servable(flows, allocation):
        walk = search.cheapest(flow, everywhere)
        if walk and allocation.full_link(walk.path, flow.rate_mbps):
            walk = search.cheapest(flow, fewest_hops(allocation, flow.rate_mbps))
        if walk:
            with suppress(CapacityError):  # It may cross one link more often than that has room for.
                take(flow, allocation, walk)
        if flow.id not in allocation.routes:
            admit_anywhere(flow, allocation)
        if route := allocation.routes.get(flow.id):
            search.room.refresh({allocation.instances[name].node for name in route.instances})


class _Search:
    """Viterbi's recursion: for each host of a stage, only the cheapest way to have come that far survives."""

    def __init__(self, allocation: Allocation, prices: Prices, look_ahead: bool) -> None:
        self._allocation, self._prices, self._look_ahead = allocation, prices, look_ahead
        self._network, self.room = allocation.network, Room(allocation)
        self._hosts = np.flatnonzero([node.cores > 0 for node in self._network.nodes])
        self._hops_to_hosts = lru_cache(2)(lambda hops: hops.costs.take(self._hosts, 1))

    def cheapest(self, flow: Flow, hops: CheapestPaths) -> Walk | None:
        network, room, hosts, stages = self._network, self.room, self._hosts, len(flow.chain)
        hop_cost = self._prices.hop_price * flow.rate_mbps + TOLERANCE  # Where hops are free, fewer are still better.
        here, costs, dst = np.array([network.index[flow.src]]), np.zeros(1), network.index[flow.dst]
        ahead = hop_cost * hops.costs[hosts, dst] if self._look_ahead else np.zeros(len(hosts))
        held = np.array([[room.held(name, flow.rate_mbps, count)[:, 0] for count in (0, 1)] for name in flow.chain])
        waking = float(self._prices.server_price) * (room.mbps.max(0, initial=-1)[hosts] == -1)
        ways = np.zeros((len(hosts), 0, 2), int)
        for stage, name in enumerate(flow.chain):
            offers = np.empty((len(hosts), stage + 1), int)
            find_offers(room.free, room.mbps[room.row_of[name]], hosts, held, float(flow.rate_mbps), ways, offers)
            if name in flow.chain[:stage]:
                self._offer_again(flow, ways, offers)
            price = self._prices.core_price * self._allocation.nf_types[name].cores
            onward, onward_costs = np.zeros((len(hosts), stage + 1, 2), int), np.full(len(hosts), np.inf)
            tariff = Tariff(float(hop_cost), float(price), waking, ahead, np.empty(len(hosts)))
            advance(self._hops_to_hosts(hops), here, costs, ways, offers, tariff, onward, onward_costs)
            here, costs, ways = hosts, onward_costs, onward
        costs += hop_cost * hops.costs[here, dst]
        if costs.min(initial=np.inf) == np.inf:
            return None
        if (servers := self._servers(flow, ways[costs.argmin(), :, HOST] if stages else ())) is None:
            return None
        path = hops.walk([flow.src, *(node for node, _ in servers), flow.dst])
        delay_ms = route_delay_ms(path, flow.chain, network.link_delay_ms, self._allocation.nf_types)
        return Walk(servers, tuple(path), delay_ms)

    def _offer_again(self, flow: Flow, ways: Nodes, offers: Nodes) -> None:
        """Where a type comes twice, a survivor may have loaded or opened the very instance that it comes back to."""
        for way, stops in enumerate(ways[:, :, HOST].tolist()):
            for before, host in enumerate(stops):
                servers = self._servers(flow, [*stops, host])
                offers[way, before] = NOTHING if servers is None else NEW if servers[-1][1] == len(stops) else RUNNING

    def _servers(self, flow: Flow, stops: Sequence[int] | Nodes) -> Servers | None:
        servers: Servers = ()
        for node in (self._network.nodes[self._hosts[host]].id for host in stops):
            if (server := server_at(flow, self._allocation, node, servers)) is None:
                return None
            servers += ((node, server),)
        return servers
