"""Sets the repair search to minimise money: a price for each core in use, and one for each Mbit/s over each link."""

import math

import numpy as np

from cluspr.algorithms.plus.kernels.bookings import Bookings
from cluspr.algorithms.plus.kernels.state import MISS_COST, Terms
from cluspr.algorithms.plus.problem import Problem
from cluspr.allocation import Allocation
from cluspr.model import Prices

# Within a flow's bound, delay only breaks ties.
MONEY_TERMS = Terms(1e-5, math.inf)


def cost(plan: Allocation, prices: Prices) -> float:
    cores = sum(plan.nf_types[instance.type].cores for instance in plan.instances.values())
    traffic_mbps = sum(flow.rate_mbps * (len(plan.routes[flow.id].path) - 1) for flow in plan.flows.values())
    return prices.core_price * cores + prices.hop_price * traffic_mbps


def charge(problem: Problem, bookings: Bookings, prices: Prices) -> tuple[float, float]:
    """Write the prices into empty bookings, scaled so that a miss costs more than any one flow's route.

    Returns the first and the last temperature for the search: a fraction of the larger, and then of the smaller, of
    what one hop of a typical flow and what one typical instance costs.
    """
    substrate = problem.substrate
    hops = substrate.cheapest_paths(np.ones(len(bookings.arcs))).costs
    hops[np.isinf(hops)] = 0
    cores = substrate.size[problem.stage_kind, 0]
    dearest = prices.core_price * np.bincount(problem.stage_flow, cores).max(initial=0)
    dearest += prices.hop_price * problem.rate_mbps.max() * 2 * hops.max()
    scale = MISS_COST / 2 / dearest if dearest else 0.0

    bookings.arcs["toll"], bookings.legs["toll"] = scale * prices.hop_price, scale * prices.hop_price * hops
    bookings.kinds["price"] = scale * prices.core_price * substrate.size[:, 0]
    # A new instance is shared with later flows, so the path search mostly pays only a part of its price.
    bookings.kinds["opening"] = bookings.kinds["price"] / 6
    steps = prices.hop_price * problem.rate_mbps.mean(), prices.core_price * cores.sum() / max(len(cores), 1)
    large = scale * max(steps) or MONEY_TERMS.delay_weight
    small = max(scale * min(steps), large / 100)
    bookings.meter["least_forcing"] = small / MISS_COST
    return 0.1 * large, 0.05 * small
