"""Section IV-C, equations 24 to 26: the k best routes through a multi-stage graph, and the choice among them."""

import math

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.compiled import any_int, helper, kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# The workspace has a row for each kept route from some node to the destination. `_REST` is the row where it goes on.
_NODE, _REST, _ONWARD_MS, _PEAK_LOAD = range(4)
# Paths are chosen on delays rounded to this, so a detour can be shorter than the direct way by this much a hop.
_DELAY_RESOLUTION_MS = 0.001


def workspace(nodes: int, stages: int, k: int) -> Floats:
    return np.empty((1 + nodes * stages * k, 4))


@kernel
def choose_route(
    delay_ms: Floats,
    loads: Floats,
    allowed: NDArray[np.bool_],
    kinds: Ints,
    capacity_mbps: Floats,
    rate_mbps: float,
    src: int,
    dst: int,
    budget_ms: float,
    k: int,
    kept: Floats,
    route: Ints,
) -> bool:
    """Of the routes in R within `budget_ms`, the one whose busiest instance is least busy. O(J k N^2).

    The j-th stage has the allowed nodes whose load, `loads[kinds[j]]`, leaves room for the rate. Ties go to the lower
    delay, then to the lower node index. With no route in time it takes the shortest. It writes a node a stage into
    `route`, and returns False if there is no route at all. `kept` is a `workspace`.
    """
    for in_time in (True, False):
        # No route within the budget passes a node beyond this, and nor does any that outranks it among the k best.
        reach_ms = budget_ms + _DELAY_RESOLUTION_MS * len(allowed) if in_time else math.inf
        kept[0, _NODE], kept[0, _ONWARD_MS], kept[0, _PEAK_LOAD] = dst, 0.0, 0.0
        first, end, width = any_int(0), any_int(1), k if in_time else 1
        for stage in range(len(kinds) - 1, -1, -1):
            load, most_load, filled = loads[kinds[stage]], 1 - rate_mbps / capacity_mbps[kinds[stage]], end
            for node in range(len(allowed)):
                left_ms = reach_ms - delay_ms[src, node]
                if load[node] <= most_load and allowed[node] and delay_ms[dst, node] <= left_ms:
                    filled += _keep_best(delay_ms[node], node, load[node], kept, first, end, filled, width)
            first, end = end, filled

        best, best_peak, best_ms = -1, math.inf, math.inf
        for row in range(first, end):  # (26)
            total_ms = delay_ms[src, int(kept[row, _NODE])] + kept[row, _ONWARD_MS]
            peak = kept[row, _PEAK_LOAD] if in_time else 0.0
            counts = total_ms < math.inf and (total_ms <= budget_ms or not in_time)
            if counts and (peak < best_peak or (peak == best_peak and total_ms < best_ms)):
                best, best_peak, best_ms = row, peak, total_ms
        if best >= 0:
            for stage in range(len(kinds)):
                route[stage], best = int(kept[best, _NODE]), int(kept[best, _REST])
            return True
    return False


@helper
def _keep_best(hop_ms: Floats, node: int, load: float, kept: Floats, first: int, end: int, at: int, k: int) -> int:
    """(24) and (25): extend rows `first` to `end` back to `node`, and keep the k shortest, sorted, from row `at` on."""
    count, worst_ms = 0, math.inf
    for rest in range(first, end):
        onward_ms = hop_ms[int(kept[rest, _NODE])] + kept[rest, _ONWARD_MS]
        if onward_ms < worst_ms:
            count += count < k
            row = at + count - 1
            while row > at and kept[row - 1, _ONWARD_MS] > onward_ms:
                kept[row, _REST], kept[row, _ONWARD_MS] = kept[row - 1, _REST], kept[row - 1, _ONWARD_MS]
                row -= 1
            kept[row, _REST], kept[row, _ONWARD_MS] = rest, onward_ms
            if count == k:
                worst_ms = kept[at + k - 1, _ONWARD_MS]
    for row in range(at, at + count):
        peak = kept[int(kept[row, _REST]), _PEAK_LOAD]
        kept[row, _NODE], kept[row, _PEAK_LOAD] = node, peak if peak > load else load
    return count
