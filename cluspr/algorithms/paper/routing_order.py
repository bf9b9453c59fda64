"""The order in which flows are routed, which the paper leaves open."""

from collections.abc import Sequence

import numpy as np

from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE, Flow, chain_delay_ms

ORDERS = ("tightest", "late-last", "listed")

# Flows that must be late go after this share of the others. Any sooner, they fill the instances that the
# tightest flows need. Much later, only distant instances have room for them.
_BEFORE_THE_LATE = 0.25
# This share of the flows, the loosest, goes largest first, so that small ones are left for the last gaps.
_PACKED_BY_SIZE = 0.125


def routing_order(flows: Sequence[Flow], allocation: Allocation, order: str = "tightest") -> list[Flow]:
    """Flows with the fewest instances within their delay bound go first. O(F N)."""
    if order == "listed" or len(flows) < 2:
        return list(flows)
    choices = dict(zip((flow.id for flow in flows), _choices(flows, allocation), strict=True))
    hopeful = sorted((flow for flow in flows if choices[flow.id]), key=lambda flow: choices[flow.id])
    late = [flow for flow in flows if not choices[flow.id]]
    cut = len(hopeful) if order == "late-last" else round(_BEFORE_THE_LATE * len(hopeful))
    ordered = hopeful[:cut] + late + hopeful[cut:]
    tail = len(ordered) - int(_PACKED_BY_SIZE * len(ordered))
    return ordered[:tail] + sorted(ordered[tail:], key=lambda flow: -flow.rate_mbps)


def _choices(flows: Sequence[Flow], allocation: Allocation) -> list[float]:
    """For each flow, how many instances of its scarcest type it could pass and still be in time."""
    network, kinds = allocation.network, allocation.nf_types
    row = {name: position for position, name in enumerate(kinds)}
    running = np.zeros((len(kinds), len(network.nodes)))
    for instance in allocation.instances.values():
        running[row[instance.type], network.index[instance.node]] += 1
    found = []
    for flow in flows:
        budget_ms = flow.max_delay_ms + TOLERANCE - chain_delay_ms(flow.chain, kinds)
        via_ms = network.delay_ms[network.index[flow.src]] + network.delay_ms[network.index[flow.dst]]
        near = running.dot(via_ms <= budget_ms).tolist()
        found.append(min([near[row[name]] for name in flow.chain], default=np.inf))
    return found
