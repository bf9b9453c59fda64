"""Stages of one flow that share a host make its cores dearer for each other, which no single offer can show."""

import math

from cluspr.algorithms.common.compiled import kernel
from cluspr.algorithms.plus.kernels.offers import Tender
from cluspr.algorithms.plus.problem import Floats

_MOST_VISITS = 5000


@kernel
def charge_for_crowding(tender: Tender, slopes: Floats) -> None:
    """Raise the offers' prices. Two stages on a host pay its slope times the product of the cores that they take.

    The route in time that is then cheapest pays just that. Other offers pay as if the whole chain were on their host,
    so no route seems cheaper than it is. Nothing changes if no route in time is found.
    """
    flow, stages, offers, legs = tender.flow[0], tender.stages, tender.offers, tender.legs
    rest, chain_cores = 0.0, 0.0
    for depth in range(flow.length - 1, -1, -1):
        cheapest = math.inf
        for entry in range(stages[depth].offered):
            offer = offers[depth, entry]
            offer.bound, cheapest = offer.price + rest, min(cheapest, offer.price)
        rest += cheapest
        chain_cores += flow.rate_mbps * tender.kinds[stages[depth].kind].cores_per_mbps

    best, depth, visits, first = math.inf, 0, 0, stages[0]
    first.pick, first.node, first.paid, first.delay_ms = -1, flow.src, 0.0, 0.0
    while depth >= 0 and visits < _MOST_VISITS * flow.length:
        stage = stages[depth]
        stage.pick, visits = stage.pick + 1, visits + 1
        if stage.pick == stage.offered:
            depth -= 1
            continue
        offer = offers[depth, stage.pick]
        delay_ms = stage.delay_ms + legs[stage.node, offer.host].delay_ms
        whole_ms = delay_ms + legs[offer.host, flow.dst].delay_ms
        least = stage.paid + offer.bound + flow.per_ms * whole_ms
        if whole_ms > flow.limit_ms or least >= best:
            continue
        fits, cores, beside = True, flow.rate_mbps * tender.kinds[stage.kind].cores_per_mbps, 0.0
        for resource in range(tender.free.shape[1]):
            needed = 0.0
            for each in range(depth + 1):
                taken, kind = offers[each, stages[each].pick], stages[each].kind
                if taken.host == offer.host and not taken.evicts:
                    growth = flow.rate_mbps * tender.kinds[kind].cores_per_mbps * (resource == 0)
                    needed += growth + tender.size[kind, resource] * (taken.instance < 0)
                    beside += growth * (each < depth)
            fits &= needed == 0 or needed <= tender.free[offer.host, resource]
        crowding = slopes[offer.host] * cores * beside
        if not fits or least + crowding >= best:
            continue
        if depth == flow.length - 1:
            best = least + crowding
            for each in range(flow.length):
                stages[each].best = offers[each, stages[each].pick].host
        else:
            depth += 1
            deeper = stages[depth]
            deeper.pick, deeper.node, deeper.delay_ms = -1, offer.host, delay_ms
            deeper.paid = stage.paid + offer.price + crowding

    for depth in range(flow.length if best < math.inf else 0):
        stage, on_route = stages[depth], 0.0
        cores = flow.rate_mbps * tender.kinds[stage.kind].cores_per_mbps
        for each in range(flow.length):
            if stages[each].best == stage.best:
                on_route += flow.rate_mbps * tender.kinds[stages[each].kind].cores_per_mbps
        for entry in range(stage.offered):
            offer = offers[depth, entry]
            together = on_route if offer.host == stage.best else chain_cores
            offer.price += slopes[offer.host] * cores * (together - cores) / 2
