"""Keeps small instances out of the only room that larger ones fit in. The paper's instances are all of one size."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.resources import free_on, held_by
from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE


class Headroom:
    """Follows the nodes' free resources while `counts` instances of each type are placed, each as if it were idle."""

    def __init__(self, allocation: Allocation, counts: Mapping[str, int]) -> None:
        self._waiting = Counter(counts)
        self._needs = {name: held_by(allocation, name) for name in counts}
        largest_first = sorted(counts, key=lambda name: self._needs[name].tolist(), reverse=True)
        self._larger = {
            name: [other for other in largest_first if (self._needs[other] > self._needs[name]).any()]
            for name in counts
        }
        self._differ = any(self._larger.values())
        if self._differ:
            self._free = free_on(allocation) + TOLERANCE

    def allows(self, name: str, node: int) -> bool:
        """Whether as many of the larger instances still fit, with this one on the node. O(T N log N) for T types."""
        if not (larger := [other for other in self._larger[name] if self._waiting[other] > 0]):
            return True
        after = self._free.copy()
        after[node] -= self._needs[name]
        return self._count_fitting(larger, after) >= self._count_fitting(larger, self._free.copy())

    def note_placed(self, name: str, node: int | None) -> None:
        """One instance fewer is waiting. Without a node, it was not needed or did not fit."""
        self._waiting[name] -= 1
        if node is not None and self._differ:
            self._free[node] -= self._needs[name]

    def _count_fitting(self, names: list[str], free: NDArray[np.float64]) -> int:
        """Best-fit decreasing: each type in turn fills the nodes with the fewest cores left."""
        total = 0
        for name in names:
            need, waiting = self._needs[name], self._waiting[name]
            order = np.argsort(free[:, 0], kind="stable")
            slots = np.floor(free[order][:, need > 0] / need[need > 0]).min(axis=1).clip(0, waiting)
            placed = np.minimum(slots.cumsum(), waiting)
            free[order] -= np.outer(np.diff(placed, prepend=0), need)
            total += int(placed[-1])
        return total
