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


def free_on(allocation: Allocation, nodes: Iterable[int] | None = None) -> NDArray[np.float64]:
    """A row for each of these node indexes, by default all. It is -1 throughout for a node that hosts nothing."""
    network, nothing = allocation.network, [-1.0] * len(allocation.resources)
    chosen = network.nodes if nodes is None else [network.nodes[node] for node in nodes]
    rows = [list(allocation.free_on(node.id).values()) if node.cores else nothing for node in chosen]
    return np.array(rows, float).reshape(-1, len(nothing))


class Room:
    """What is free on each node, as arrays. Whoever changes the allocation calls `refresh` for the nodes concerned."""

    def __init__(self, allocation: Allocation) -> None:
        self.allocation, nodes = allocation, allocation.network.nodes
        self.row_of = {name: row for row, name in enumerate(allocation.nf_types)}
        cores = np.array([node.cores for node in nodes], float)
        self.per_core = 1 / np.maximum(cores, TOLERANCE)
        self.free = free_on(allocation).T.copy()  # A row for each resource.
        self.idle = {name: held_by(allocation, name)[:, None] for name in allocation.nf_types}
        self.mbps = np.full((len(self.row_of), len(nodes)), -1.0)  # The most on any instance, by type.
        self.refresh({instance.node for instance in allocation.instances.values()})

    def refresh(self, nodes: Iterable[str]) -> None:
        allocation = self.allocation
        for name in nodes:
            node = allocation.network.nodes[position := allocation.network.index[name]]
            if not node.cores:
                continue
            mbps = [-1.0] * len(self.row_of)
            for instance in allocation.instances_on(name):
                row = self.row_of[instance.type]
                mbps[row] = max(mbps[row], allocation.free_mbps(instance.id))
            self.free[:, position], self.mbps[:, position] = list(allocation.free_on(name).values()), mbps

    def held(self, name: str, load_mbps: float, instances: int) -> NDArray[np.float64]:
        """`NFType.holds`, as a column."""
        if instances == 1 and not self.allocation.grows:
            return self.idle[name]
        return held_by(self.allocation, name, load_mbps, instances)[:, None]
