"""Prices on crowded links, which keep the annealers from placing instances where flows cannot reach them."""

import numpy as np

from cluspr.algorithms.plus.kernels.state import MISS_COST, State
from cluspr.algorithms.plus.problem import UNREACHABLE_MS, Problem

_AIM = 0.97  # of a link's capacity
_QUIET_ROUNDS = 10  # between looks at the links while none is crowded


class Tolls:
    """Traffic between two stops takes the path with the least delay and toll; tolls rise where it is too much."""

    def __init__(self, problem: Problem, delay_weight: float) -> None:
        self._problem = problem
        _, _, self._delay_ms, self._capacity_mbps = problem.substrate.arcs
        typical_mbps = problem.rate_mbps.mean()
        self._per_ms = delay_weight * float(np.median(problem.per_ms)) / typical_mbps
        self._least, self._most = 0.3 * delay_weight / typical_mbps, MISS_COST / typical_mbps
        self._prices, self._usage = np.zeros(len(self._delay_ms)), np.zeros(len(self._delay_ms))
        self._paths = problem.substrate.cheapest_paths(self._delay_ms)
        self._rounds = 0

    def update(self, state: State) -> None:
        """Answer the state's traffic, and write the new tolls into its legs."""
        problem, crowded = self._problem, self._prices.any()
        self._rounds += 1
        if not crowded and self._rounds % _QUIET_ROUNDS != 1:
            return
        stops = state.bins["node"][state.stages["bin"]]
        starts, ends = (
            np.insert(stops, problem.first[:-1], problem.src),
            np.insert(stops, problem.first[1:], problem.dst),
        )
        loads_mbps = self._paths.loads_mbps(starts, ends, np.repeat(problem.rate_mbps, problem.length + 1))
        usage = problem.substrate.with_twins(loads_mbps) / self._capacity_mbps
        self._usage = (self._usage + usage) / 2 if crowded else usage
        step = 0.5 * (self._least + self._prices) * np.clip(self._usage - _AIM, -0.5, 0.5)
        self._prices = np.clip(self._prices + step, 0, self._most)
        if crowded or self._prices.any():
            self._paths = problem.substrate.cheapest_paths(self._per_ms * self._delay_ms + self._prices)
            tolls = np.maximum(self._paths.costs - self._per_ms * problem.substrate.delay_ms, 0)
            state.legs["toll"] = np.where(problem.substrate.delay_ms < UNREACHABLE_MS, tolls, 0)
