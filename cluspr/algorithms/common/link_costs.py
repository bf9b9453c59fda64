"""Cheapest paths when each direction of a link has a cost of its own."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from cluspr.network import Network


class CheapestWalks:
    """`cost[a, b]` by node index, over the given arcs alone. Costs must be above zero. O(N L log N)."""

    def __init__(self, network: Network, arc_costs: Mapping[tuple[str, str], float]) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        self._network, size = network, len(network.nodes)
        ends = np.array([(network.index[a], network.index[b]) for a, b in arc_costs], dtype=np.int32).reshape(-1, 2)
        graph = csr_array((list(arc_costs.values()), tuple(ends.T)), shape=(size, size), dtype=float)
        self.cost, self._previous = dijkstra(graph, return_predecessors=True)

    def walk(self, stops: Sequence[str]) -> list[str]:
        """The nodes crossed from each stop to the next, which it must be able to reach."""
        index, crossed = self._network.index, [stops[0]]
        for start, end in pairwise(stops):
            here, backwards = index[end], []
            while here != index[start]:
                backwards.append(self._network.nodes[here].id)
                here = self._previous.item(index[start], here)
            crossed += reversed(backwards)
        return crossed
