"""Distance in links crossed, which is what the baselines save. Delay only breaks ties, in their favour."""

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE


def fewest_hops(allocation: Allocation, rate_mbps: float = 0) -> CheapestPaths:
    """Over the links with room for the rate. A path's cost is its hops, and under a millionth for its delay."""
    network = allocation.network
    per_ms = 1e-6 / (1 + sum(link.delay_ms for link in network.links))
    arcs = {
        arc: 1 + link.delay_ms * per_ms
        for arc, link in network.arcs.items()
        if rate_mbps <= allocation.link_free_mbps(*arc) + TOLERANCE
    }
    return CheapestPaths.over(network, arcs)


def hop_counts(allocation: Allocation) -> NDArray[np.float64]:
    """The fewest hops between node indexes, or infinity, for the baselines whose flows then take the quickest paths.

    So it is the delay of those that breaks ties, and not that of the paths with the fewest hops.
    """
    hops, delay_ms = np.floor(fewest_hops(allocation).costs), allocation.network.delay_ms
    longest_ms = delay_ms[np.isfinite(hops)].max(initial=0)
    return hops + delay_ms / (1000 * (longest_ms + 1))
