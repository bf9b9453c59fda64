"""Sets the repair search to minimise money: prices for each core and server in use, and each Mbit/s over each link."""

import math

import numpy as np

from cluspr.algorithms.plus.kernels.bookings import Bookings
from cluspr.algorithms.plus.kernels.state import MISS_COST, Terms
from cluspr.algorithms.plus.problem import Floats, Problem
from cluspr.allocation import Allocation
from cluspr.model import Prices

# Within a flow's bound, delay only breaks ties.
MONEY_TERMS = Terms(1e-5, math.inf)


def cost(plan: Allocation, prices: Prices) -> float:
    running = plan.instances.values()
    cores = sum(plan.nf_types[one.type].holds(plan.load_mbps(one.id))["cores"] for one in running)
    traffic_mbps = sum(flow.rate_mbps * (len(plan.routes[flow.id].path) - 1) for flow in plan.flows.values())
    servers = len({one.node for one in running})
    return prices.core_price * cores + prices.hop_price * traffic_mbps + prices.server_price * servers


def scale(problem: Problem, prices: Prices) -> float:
    """What a unit of money is to the searches: so little that a miss costs more than any one flow's route."""
    substrate = problem.substrate
    cores = substrate.size[problem.stage_kind, 0] + substrate.per_mbps[problem.stage_kind, 0] * problem.stage_mbps
    dearest = prices.core_price * np.bincount(problem.stage_flow, cores).max(initial=0)
    dearest += prices.hop_price * problem.rate_mbps.max() * 2 * _hops(problem).max()
    dearest += prices.server_price * problem.length.max()
    return float(MISS_COST / 2 / dearest) if dearest else 0.0


def _hops(problem: Problem) -> Floats:
    hops: Floats = problem.substrate.cheapest_paths(np.ones(len(problem.substrate.twin))).costs
    hops[np.isinf(hops)] = 0
    return hops


def charge(problem: Problem, bookings: Bookings, prices: Prices) -> tuple[float, float]:
    """Write the prices into empty bookings.

    Returns the first and the last temperature for the search: a fraction of the larger, and then of the smaller, of
    what one hop of a typical flow and what one typical instance costs. A server's price raises the first.
    """
    substrate, unit = problem.substrate, scale(problem, prices)
    bookings.arcs["toll"], bookings.legs["toll"] = unit * prices.hop_price, unit * prices.hop_price * _hops(problem)
    bookings.kinds["price"] = unit * prices.core_price * substrate.size[:, 0]
    bookings.kinds["price_per_mbps"] = unit * prices.core_price * substrate.per_mbps[:, 0]
    bookings.meter["server_price"] = unit * prices.server_price
    # A new instance or server is shared with later flows, so the path search mostly pays only a part of its price.
    bookings.kinds["opening"] = bookings.kinds["price"] / 6
    bookings.meter["server_opening"] = bookings.meter["server_price"] / 6
    cores = substrate.size[problem.stage_kind, 0]
    steps = prices.hop_price * problem.rate_mbps.mean(), prices.core_price * cores.sum() / max(len(cores), 1)
    large = unit * max(*steps, prices.server_price / 2) or MONEY_TERMS.delay_weight
    small = max(unit * min(steps), large / 100)
    bookings.meter["least_forcing"] = small / MISS_COST
    return 0.1 * large, 0.05 * small
