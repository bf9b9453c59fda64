"""Equations 22 and 23: the one cheapest route through a multi-stage graph, for any matrix of costs."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Nodes = NDArray[np.intp]
Floats = NDArray[np.float64]


def shortest_route(delay_ms: Floats, src: int, dst: int, stages: Sequence[Nodes]) -> list[int] | None:
    """A node a stage, or None if the stages are not connected. O(J N^2)."""
    onward_ms = delay_ms[:, dst].take(stages[-1])
    steps = []
    for stage in range(len(stages) - 2, -1, -1):
        totals_ms = delay_ms.take(stages[stage], 0).take(stages[stage + 1], 1)
        totals_ms += onward_ms
        steps.append(totals_ms.argmin(1))
        onward_ms = totals_ms.min(1)
    total_ms = delay_ms[src].take(stages[0]) + onward_ms
    best = int(total_ms.argmin())
    if total_ms[best] == np.inf:
        return None
    route = [stages[0].item(best)]
    for nodes, columns in zip(stages[1:], reversed(steps), strict=True):
        best = columns.item(best)
        route.append(nodes.item(best))
    return route
