"""Cheapest paths when each direction of a link has a cost of its own, and the load that traffic on them makes."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cluspr.network import Network


class CheapestPaths:
    """From each of `sources`, by default all nodes, to every node. O(N L log N).

    `index` numbers the nodes, and arc i leads from `tails[i]` to `heads[i]`. `costs[row, node]` is for the source in
    that row, and infinite where no path leads.
    """

    def __init__(
        self,
        index: Mapping[str, int],
        tails: NDArray[np.int64],
        heads: NDArray[np.int64],
        arc_costs: NDArray[np.float64],
        sources: NDArray[np.int64] | None = None,
    ) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        self._index, self._names = index, sorted(index, key=index.__getitem__)
        self._tails, self._heads = tails, heads
        graph = csr_array((arc_costs, (tails.astype(np.int32), heads.astype(np.int32))), shape=(len(index), len(index)))
        self.costs, self._previous = dijkstra(graph, indices=sources, return_predecessors=True)

    @classmethod
    def over(cls, network: Network, arc_costs: Mapping[tuple[str, str], float]) -> "CheapestPaths":
        """Between all nodes, over the given arcs alone."""
        ends = np.array([(network.index[a], network.index[b]) for a, b in arc_costs], np.int64).reshape(-1, 2)
        return cls(network.index, ends[:, 0], ends[:, 1], np.array(list(arc_costs.values()), float))

    def walk(self, stops: Sequence[str]) -> list[str]:
        """The nodes crossed from each stop to the next, which it must be able to reach. All nodes must be sources."""
        crossed = [stops[0]]
        for start, here in pairwise(self._index[stop] for stop in stops):
            backwards = []
            while here != start:
                backwards.append(self._names[here])
                here = self._previous.item(start, here)
            crossed += reversed(backwards)
        return crossed

    def loads_mbps(
        self, rows: NDArray[np.int64], ends: NDArray[np.int64], rates_mbps: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """What each arc carries when each rate goes from the source in its row to its end."""
        size = len(self._index)
        loads_mbps = np.zeros(size * size)
        while len(rows):
            before = self._previous[rows, ends].astype(np.int64)
            going = before >= 0
            rows, before, ends, rates_mbps = rows[going], before[going], ends[going], rates_mbps[going]
            np.add.at(loads_mbps, before * size + ends, rates_mbps)
            ends = before
        return loads_mbps[self._tails * size + self._heads]
