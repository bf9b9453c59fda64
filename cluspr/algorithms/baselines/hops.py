"""Distance in links crossed, which is what both baselines save: neither looks at delay."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cluspr.network import Network


def hop_counts(network: Network) -> NDArray[np.float64]:
    """The fewest links between each pair of node indexes, or infinity. Delay breaks ties, in the baselines' favour."""
    hops = Network(network.nodes, [replace(link, delay_ms=1) for link in network.links]).delay_ms
    longest_ms = network.delay_ms[np.isfinite(hops)].max(initial=0)
    return hops + network.delay_ms / (1000 * (longest_ms + 1))
