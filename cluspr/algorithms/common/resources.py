"""Resources as arrays, with a column for each of `Allocation.resources`. Cores come first."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cluspr.allocation import Allocation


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
