"""Resources as arrays, with a column for each of `Allocation.resources`. Cores come first."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE


def held_by(allocation: Allocation, nf_type: str, load_mbps: float = 0, instances: int = 1) -> NDArray[np.float64]:
    """`NFType.holds` as a row."""
    held = allocation.nf_types[nf_type].holds(load_mbps, instances)
    return np.array([held.get(name, 0) for name in allocation.resources], float)


def free_on(allocation: Allocation) -> NDArray[np.float64]:
    """A row for each node. It is -1 throughout for one that hosts nothing."""
    return Room(allocation).free.T


class Room:
    """What is free on each node, as arrays. Whoever changes the allocation calls `refresh` for the nodes concerned."""

    def __init__(self, allocation: Allocation) -> None:
        self.allocation, nodes = allocation, allocation.network.nodes
        self.row_of = {name: row for row, name in enumerate(allocation.nf_types)}
        self._table = np.full((len(self.row_of) + len(allocation.resources), len(nodes)), -1.0)
        self.mbps = self._table[: len(self.row_of)]  # The most on any instance, by type.
        self.free = self._table[len(self.row_of) :]  # A row for each resource.
        self.free[:] = allocation.network.offers(allocation.resources).T
        self.per_core = 1 / np.maximum(self.free[0], TOLERANCE)
        self._idle: dict[str, NDArray[np.float64]] = {}
        self.refresh({instance.node for instance in allocation.instances.values()})

    def refresh(self, nodes: Iterable[str]) -> None:
        allocation, network = self.allocation, self.allocation.network
        positions, columns = [], []
        for name in nodes:
            if network.nodes[position := network.index[name]].cores:
                column = [-1.0] * len(self.row_of)
                for instance in allocation.instances_on(name):
                    row = self.row_of[instance.type]
                    column[row] = max(column[row], allocation.free_mbps(instance.id))
                column += allocation.free_on(name).values()
                positions.append(position)
                columns.append(column)
        if positions:
            self._table.T[positions] = columns

    def held(self, name: str, load_mbps: float, instances: int) -> NDArray[np.float64]:
        """`NFType.holds`, as a column."""
        if instances != 1 or self.allocation.grows:
            return held_by(self.allocation, name, load_mbps, instances)[:, None]
        if name not in self._idle:
            self._idle[name] = held_by(self.allocation, name)[:, None]
        return self._idle[name]
