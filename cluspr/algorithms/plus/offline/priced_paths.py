"""Cheapest paths when links have prices, and the load that traffic on them puts on each link."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cluspr.algorithms.plus.problem import Floats, Ints, Problem, Substrate


class CheapestPaths:
    """From each of `sources` to every node. `costs[row, node]` is for the source in that row."""

    def __init__(self, substrate: Substrate, arc_prices: Floats, sources: Ints | None = None) -> None:
        self._substrate = substrate
        self._tail, self._head, _, _ = substrate.arcs
        ends = self._tail.astype(np.int32), self._head.astype(np.int32)
        graph = csr_array((arc_prices, ends), shape=substrate.delay_ms.shape)
        self.costs, self._previous = dijkstra(graph, indices=sources, return_predecessors=True)

    def loads_mbps(self, rows: Ints, ends: Ints, rates_mbps: Floats) -> Floats:
        """What takes up each arc's capacity when each rate goes from the source in its row to its end."""
        size = self._previous.shape[1]
        loads_mbps = np.zeros(size * size)
        while len(rows):
            before = self._previous[rows, ends].astype(np.int64)
            going = before >= 0
            rows, before, ends, rates_mbps = rows[going], before[going], ends[going], rates_mbps[going]
            np.add.at(loads_mbps, before * size + ends, rates_mbps)
            ends = before
        return self._substrate.with_twins(loads_mbps[self._tail * size + self._head])


def fullest_link(problem: Problem) -> float:
    """The highest share of a link's capacity that the flows would take on their shortest paths."""
    _, _, delay_ms, capacity_mbps = problem.substrate.arcs
    loads_mbps = CheapestPaths(problem.substrate, delay_ms).loads_mbps(problem.src, problem.dst, problem.rate_mbps)
    return float((loads_mbps / capacity_mbps).max(initial=0))
