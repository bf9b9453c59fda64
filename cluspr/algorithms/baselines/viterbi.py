"""The multi-stage heuristic of Bari et al., "On Orchestrating Virtual Network Functions" (CNSM 2015)."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cluspr.algorithms.baselines.hops import fewest_hops
from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import Servers, Walk, admit_anywhere, servable, server_at, take
from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import TOLERANCE, Flow, Prices, route_delay_ms


def viterbi(
    flows: Sequence[Flow],
    allocation: Allocation,
    *,
    core_price: float = 1,
    hop_price: float = 1,
    look_ahead: bool = True,
) -> None:
    """Each flow in turn takes its cheapest sequence of hosts, joined by the fewest hops. O(F J N^2).

    A running instance with room is free, a new one costs `core_price` a core, and a link costs `hop_price` for each
    Mbit/s. It does not look at delay bounds. With `look_ahead`, as in the authors' program, each host is also charged
    for the hops from it to the destination. That steers the search alone, and draws instances to the flows' far ends.
    """
    prices = Prices(options.number("core_price", core_price, 0), options.number("hop_price", hop_price, 0))
    options.switch("look_ahead", look_ahead)
    everywhere = fewest_hops(allocation)
    for flow in servable(flows, allocation):
        walk = _cheapest(flow, allocation, everywhere, prices, look_ahead)
        if walk and allocation.full_link(walk.path, flow.rate_mbps):
            walk = _cheapest(flow, allocation, fewest_hops(allocation, flow.rate_mbps), prices, look_ahead)
        if walk:
            with suppress(CapacityError):  # It may cross one link more often than that has room for.
                take(flow, allocation, walk)
        if flow.id not in allocation.routes:
            admit_anywhere(flow, allocation)


def _cheapest(flow: Flow, allocation: Allocation, hops: CheapestPaths, prices: Prices, look_ahead: bool) -> Walk | None:
    """Viterbi's recursion: for each host of a stage, only the cheapest way to have come that far survives."""
    network = allocation.network
    hop_cost = prices.hop_price * flow.rate_mbps + TOLERANCE  # Where hops are free, fewer are still better.
    here, costs = [network.index[flow.src]], np.zeros(1)
    survivors: list[Servers] = [()]
    for stage, name in enumerate(flow.chain):
        kind = allocation.nf_types[name]
        ahead = network.hosts_for(kind)
        column_of = {network.nodes[node].id: column for column, node in enumerate(ahead)}
        # An instance that runs already is free.
        price: dict[object, float] = {None: np.inf, stage: prices.core_price * kind.cores}
        elsewhere: Servers = (("", ""),) * stage
        alone = [price.get(server_at(flow, allocation, node, elsewhere), 0.0) for node in column_of]
        serving = np.tile(np.array(alone, float), (len(here), 1))
        for row, served in enumerate(survivors):  # A survivor's earlier stages use up room on their own nodes.
            for node in {node for node, _ in served} & column_of.keys():
                serving[row, column_of[node]] = price.get(server_at(flow, allocation, node, served), 0.0)
        totals = costs[:, None] + hop_cost * hops.costs[np.ix_(here, ahead)] + serving
        if look_ahead:
            totals += hop_cost * hops.costs[ahead, network.index[flow.dst]]
        reached = [
            (cost, (*survivors[row], (node, server)))
            for node, row, cost in zip(column_of, totals.argmin(0).tolist(), totals.min(0).tolist(), strict=True)
            if cost < np.inf and (server := server_at(flow, allocation, node, survivors[row])) is not None
        ]
        if not reached:
            return None
        costs, survivors = np.array([cost for cost, _ in reached]), [served for _, served in reached]
        here = [network.index[served[-1][0]] for served in survivors]
    costs += hop_cost * hops.costs[here, network.index[flow.dst]]
    if costs.min() == np.inf:
        return None
    servers = survivors[costs.argmin()]
    path = hops.walk([flow.src, *(node for node, _ in servers), flow.dst])
    return Walk(servers, tuple(path), route_delay_ms(path, flow.chain, network.link_delay_ms, allocation.nf_types))
