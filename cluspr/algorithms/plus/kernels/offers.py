"""The cheapest route for one flow of icluspr-plus, from what is offered to each of its stages."""

import math
from typing import Any, NamedTuple

import numpy as np

from cluspr.algorithms.common.compiled import helper, kernel
from cluspr.algorithms.plus.kernels.state import MISS_COST, Table, table
from cluspr.algorithms.plus.problem import SLACK, UNREACHABLE_MS, Floats, Substrate

# A flow is planned to wait for at most this share of the time that it has to spare.
SAFE_SHARE = 0.95
# A flow that waits for this share of its spare time is as likely as not to end up late.
_EVEN_SHARE = 0.95
# What a late flow pays when its delay is e times its knee.
_FAR_COST = 6 * MISS_COST
# The bounds are tight, so the search nearly always ends long before this.
_MOST_VISITS = 200
_GAIN = 1e-9


class Tender(NamedTuple):
    """One flow, and the offers for its stages. An offer's `instance` is -1 if it would be a new one."""

    flow: Table  # one record; `tail` is 1 if the 99th percentile of the wait counts, and 0 if its mean does
    stages: Table  # the route found is `offers[stage, best]`, on the instance of the stage `best_sharing`
    offers: Table  # `claim_ms` is the further wait that its priority will mean when the instance has filled
    reach: Table  # for each stage and host, the least that the rest of the route takes
    legs: Table  # from node to node
    kinds: Table  # `room_mbps` is how far an instance may be filled
    size: Floats  # by NF type and resource; the first resource is cores
    free: Floats  # by host and resource


def new_tender(substrate: Substrate, longest_chain: int, most_offers: int, fullest: float) -> Tender:
    legs = table((len(substrate.nodes), len(substrate.nodes)), "", "delay_ms price mean_ms variance")
    legs["delay_ms"] = np.where(substrate.delay_ms < UNREACHABLE_MS, substrate.delay_ms, math.inf)
    kinds = table(len(substrate.kinds), "", "unit_mbps room_mbps cores_per_mbps")
    kinds["unit_mbps"], kinds["room_mbps"] = substrate.unit_mbps, fullest * substrate.unit_mbps
    kinds["cores_per_mbps"] = [kind.cores_per_mbps for kind in substrate.kinds]
    return Tender(
        table(1, "src dst length strict", "rate_mbps per_ms limit_ms knee_ms tail cost"),
        table(
            longest_chain + 1,
            "kind offered node pick sharing best best_sharing",
            "paid delay_ms mean_ms variance claim_ms",
        ),
        table(
            (longest_chain, most_offers),
            "host instance evicts planned priority",
            "price eviction free_mbps mean_ms variance claim_ms bound",
        ),
        table((longest_chain, substrate.host_count), "", "cheapest onward quickest_ms"),
        legs,
        kinds,
        np.ascontiguousarray(substrate.size),
        np.zeros(substrate.room.shape),
    )


@helper
def counted_ms(mean_ms: float, variance: float, tail: float) -> float:
    """The wait that a bound must cover. The 99th percentile is close to that of a gamma distribution."""
    if tail == 0 or mean_ms <= 0:
        return mean_ms
    deviation_ms = math.sqrt(variance)
    return mean_ms + deviation_ms * min(2.4 + 1.3 * deviation_ms / mean_ms, 4.8)


@helper
def risk(wait_ms: float, spare_ms: float) -> float:
    """A smooth count of one miss, since loads will change while the flow runs."""
    if wait_ms >= 100 * spare_ms:
        return 1.0
    odds = (wait_ms / (_EVEN_SHARE * spare_ms)) ** 8
    return odds / (1 + odds)


@kernel
def choose(tender: Tender) -> bool:
    """Find the cheapest offers that fit together, by dynamic programming and branch and bound. False if none do."""
    flow, stages, offers, legs = tender.flow[0], tender.stages, tender.offers, tender.legs
    _look_ahead(tender)
    best, depth, entering, first = math.inf, 0, True, stages[0]
    first.node, first.paid, first.delay_ms, first.mean_ms, first.variance, first.claim_ms = flow.src, 0, 0, 0, 0, 0
    for _ in range((_MOST_VISITS + 1) * flow.length):
        stage, lowest, pick = stages[depth], best, -1
        for entry in range(stage.offered):
            offer = offers[depth, entry]
            if entering:
                offer.bound = _bound(tender, depth, offer, best)
            if offer.bound < lowest:
                lowest, pick = offer.bound, entry
        entering = False
        if pick < 0:
            if depth == 0:
                break
            depth -= 1
            continue
        offer, stage.pick = offers[depth, pick], pick
        offer.bound = math.inf
        if not _fits(tender, depth):
            continue
        if depth == flow.length - 1:
            best = lowest - _GAIN
            for position in range(flow.length):
                stages[position].best, stages[position].best_sharing = stages[position].pick, stages[position].sharing
            continue
        leg, deeper = legs[stage.node, offer.host], stages[depth + 1]
        deeper.node, deeper.delay_ms = offer.host, stage.delay_ms + leg.delay_ms
        deeper.paid, deeper.claim_ms = stage.paid + leg.price + offer.price, stage.claim_ms + offer.claim_ms
        deeper.mean_ms = stage.mean_ms + leg.mean_ms + offer.mean_ms
        deeper.variance = stage.variance + leg.variance + offer.variance
        depth, entering = depth + 1, True
    flow.cost = best
    return best < math.inf


@helper
def _look_ahead(tender: Tender) -> None:
    """From each host onward: the least cost if there were no delay bound, and the least delay."""
    flow, reach, legs = tender.flow[0], tender.reach, tender.legs
    for back in range(flow.length):
        depth = flow.length - 1 - back
        for host in range(reach.shape[1]):
            reach[depth, host].cheapest = math.inf
        for entry in range(tender.stages[depth].offered):
            offer = tender.offers[depth, entry]
            reach[depth, offer.host].cheapest = min(reach[depth, offer.host].cheapest, offer.price)
        for host in range(reach.shape[1]):
            here, leg = reach[depth, host], legs[host, flow.dst]
            if here.cheapest == math.inf:
                continue
            onward, quickest_ms = flow.per_ms * leg.delay_ms + leg.price, leg.delay_ms
            if back:
                onward = quickest_ms = math.inf
                for other in range(reach.shape[1]):
                    ahead, leg = reach[depth + 1, other], legs[host, other]
                    if ahead.cheapest < math.inf:
                        onward = min(onward, flow.per_ms * leg.delay_ms + leg.price + ahead.cheapest + ahead.onward)
                        quickest_ms = min(quickest_ms, leg.delay_ms + ahead.quickest_ms)
            here.onward, here.quickest_ms = onward, quickest_ms


@helper
def _bound(tender: Tender, depth: int, offer: Any, best: float) -> float:
    """What a route costs at least if it goes on with this offer. For the last stage it is exact."""
    flow, stage = tender.flow[0], tender.stages[depth]
    leg, ahead = tender.legs[stage.node, offer.host], tender.reach[depth, offer.host]
    delay_ms = stage.delay_ms + leg.delay_ms
    cost = stage.paid + leg.price + offer.price + flow.per_ms * delay_ms + ahead.onward
    if not cost < best:
        return math.inf
    delay_ms += ahead.quickest_ms
    if delay_ms > flow.limit_ms:
        if flow.strict:
            return math.inf
        return cost + MISS_COST + (_FAR_COST * math.log(delay_ms / flow.knee_ms) if delay_ms > flow.knee_ms else 0.0)
    mean_ms, variance = stage.mean_ms + leg.mean_ms + offer.mean_ms, stage.variance + leg.variance + offer.variance
    if mean_ms == 0:
        return cost
    if depth == flow.length - 1:
        last = tender.legs[offer.host, flow.dst]
        mean_ms, variance = mean_ms + last.mean_ms, variance + last.variance
    wait_ms, spare_ms = counted_ms(mean_ms, variance, flow.tail), flow.limit_ms - delay_ms
    if flow.strict and wait_ms > SAFE_SHARE * spare_ms:
        return math.inf
    # Later stages are taken to wait half as long as these, or the first would use up all the time.
    foreseen_ms = (wait_ms + stage.claim_ms + offer.claim_ms) * (1 + 0.5 * (flow.length - 1 - depth) / (depth + 1))
    return cost + MISS_COST * risk(foreseen_ms, spare_ms)


@helper
def _fits(tender: Tender, depth: int) -> bool:
    """Whether this stage's pick fits beside the earlier ones. It shares a new instance with one of them if it can."""
    rate_mbps, stages, stage = tender.flow[0].rate_mbps, tender.stages, tender.stages[depth]
    offer, stage.sharing = tender.offers[depth, stage.pick], depth
    for earlier in range(depth):
        other = tender.offers[earlier, stages[earlier].pick]
        if stages[earlier].kind == stage.kind and other.host == offer.host and other.instance == offer.instance:
            visits = 1
            for each in range(depth):
                visits += stages[each].sharing == stages[earlier].sharing
            if visits * rate_mbps <= offer.free_mbps + SLACK:
                stage.sharing = stages[earlier].sharing
            elif offer.instance >= 0:
                return False
    for resource in range(tender.free.shape[1]):
        needed = 0.0
        for each in range(depth + 1):
            taken, kind = tender.offers[each, stages[each].pick], stages[each].kind
            if taken.host == offer.host and not taken.evicts:
                needed += tender.size[kind, resource] * (taken.instance < 0 and stages[each].sharing == each)
                needed += tender.kinds[kind].cores_per_mbps * rate_mbps * (resource == 0)
        if needed > 0 and needed > tender.free[offer.host, resource]:
            return False
    return True
