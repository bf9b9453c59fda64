"""The books of the search that counts waiting: each instance's priorities, each link, and what a flow's wait costs.

A leg is the part of a flow's path from one stop to the next. The leg into stage `position` of flow `number` is
`legs[position + number]`, and the flow's last leg follows that into its last stage.
"""

import math
from typing import Any, NamedTuple

from cluspr.algorithms.common.compiled import helper
from cluspr.algorithms.plus.kernels.resources import Resources
from cluspr.algorithms.plus.kernels.state import MISS_COST, Table, ceiling_cost
from cluspr.algorithms.plus.problem import Floats, Ints

PRIORITIES = 10
# The share of an instance or a link that may be booked. Its queue then holds 50 packets on average.
FULLEST = 0.99
# Waits are taken about as long as they would be with this much more load, so that no plan sits on a formula's edge.
_LOAD_MARGIN = 0.02
# When planning for the percentile, a flow that is met on average only earns this share.
_MEAN_SHARE = 0.1


class Queues(NamedTuple):
    flows: Table  # `path_*` are sums over its legs
    stages: Table  # `next` and `previous` link the stages at one instance, as they were before the move being tried
    instances: Table  # sorted by type
    classes: Table  # by instance and priority
    kinds: Table  # a type's instances are `first` to `end`
    legs: Table
    paths: Ints  # each leg's arcs, and in the second half of the row those being tried
    arcs: Table  # the two arcs of a shared link have one `queue`, which is the arc that keeps the books for both
    last_arcs: Ints  # by route table, from node and to node. Table 0 has the quickest paths, and 1 spares full links.
    delay_ms: Floats  # the least from node to node
    nearest: Ints  # for each host, all hosts by distance
    hosted: Ints  # how many instances each node runs
    resources: Resources
    journal: Table  # what the move being tried has touched; the meter has the length of each column
    meter: Table


@helper
def moments(service_ms: float, load: float, ahead: float, own: float) -> tuple[float, float]:
    """`cluspr.queueing.wait_moments` for a run without end, with the margin. The load must be below 1."""
    per_before, per_after = 1 / (1 - ahead), 1 / (1 - ahead - own)
    service_ms *= 1 + _LOAD_MARGIN * per_after
    mean_ms = 0.5 * load * service_ms * per_before * per_after
    square = mean_ms * service_ms * per_before * (2 / 3 + (ahead + own) * per_after + ahead * per_before)
    return mean_ms, square - mean_ms * mean_ms


@helper
def link_moments(arc: Any) -> tuple[float, float]:
    load = min(max(arc.load_mbps / arc.capacity_mbps, 0.0), 0.999)
    return moments(arc.service_ms, load, load - load, load)


@helper
def serve(queues: Queues, number: int) -> None:
    """Work out the waits at an instance from the load of each priority."""
    instance = queues.instances[number]
    per_mbps, ahead = 1 / instance.capacity_mbps, 0.0
    for priority in range(PRIORITIES):
        served = queues.classes[number, priority]
        own = served.load_mbps * per_mbps
        served.wait_ms, served.variance = moments(instance.service_ms, instance.load_mbps * per_mbps, ahead, own)
        ahead += own


@helper
def wait_cost(flow: Any, meter: Any, wait_ms: float, variance: float) -> float:
    """What a flow costs with this wait in all. A miss counts by degrees, which is what guides the search."""
    counted_ms = wait_ms
    if meter.by_percentile and wait_ms > 1e-9:
        # This is close to the 99th percentile of an inverse Gaussian, whose tail is as long as a priority's.
        deviation_ms = math.sqrt(max(variance, 0.0))
        spread = min(deviation_ms / wait_ms, 3.0)
        counted_ms += deviation_ms * (2.326 + spread * (2.0 - 0.35 * spread))
    spare_ms, missed = flow.limit_ms - flow.delay_ms, 1.0
    if spare_ms > 0:
        # A path in time earns a part, or a flow would be sent far away whenever its wait is too long for a while.
        missed = (1 - meter.path_credit) * _degree_late(counted_ms, spare_ms, meter.softness)
        if meter.by_percentile:
            missed += _MEAN_SHARE * ((1 - meter.path_credit) * _degree_late(wait_ms, spare_ms, meter.softness) - missed)
    cost = flow.miss_cost * missed + flow.per_ms * flow.delay_ms
    if flow.delay_ms > flow.ceiling_ms:
        cost += ceiling_cost(flow, flow.delay_ms)
    impatience = wait_ms * meter.per_patience_ms
    return cost + MISS_COST * (0.02 * impatience + 3 * max(impatience - 1, 0.0))


@helper
def _degree_late(wait_ms: float, spare_ms: float, softness: float) -> float:
    """From 0 without a wait, by a half at the bound, towards 1. The less `softness`, the more like a step."""
    over_ms = wait_ms - spare_ms
    return 0.5 + 0.5 * (1 + softness) * over_ms / (softness * (wait_ms + spare_ms) + abs(over_ms))


@helper
def stage_moments(queues: Queues, flow: Any) -> tuple[float, float]:
    """The mean and the variance of a flow's wait, on its path and at its instances."""
    wait_ms, variance = flow.path_wait_ms, flow.path_variance
    for position in range(flow.first, flow.end):
        stage = queues.stages[position]
        served = queues.classes[stage.instance, stage.priority]
        wait_ms, variance = wait_ms + served.wait_ms, variance + served.variance
    return wait_ms, variance


@helper
def stop_before(queues: Queues, flow: Any, position: int) -> int:
    return flow.src if position == flow.first else queues.instances[queues.stages[position - 1].instance].node


@helper
def stop_at(queues: Queues, flow: Any, position: int) -> int:
    return flow.dst if position == flow.end else queues.instances[queues.stages[position].instance].node


@helper
def refresh(queues: Queues) -> None:
    """Bring the flows' waits on links up to date, and with them all costs.

    A link has too many flows to ask each of them at every move. So between two calls their waits there stand still,
    and a change in the link's wait costs its `weight`: what a millisecond more would cost all of them.
    """
    meter, arcs = queues.meter[0], queues.arcs
    for number in range(len(arcs)):
        arc = arcs[number]
        arc.wait_ms, arc.variance = link_moments(arc)
        arc.weight = 0.0
    for number in range(len(queues.instances)):
        serve(queues, number)
    meter.cost = 0.0
    for number in range(len(queues.flows)):
        flow = queues.flows[number]
        flow.delay_ms = flow.path_wait_ms = flow.path_variance = 0.0
        for index in range(flow.first + number, flow.end + number + 1):
            leg = queues.legs[index]
            leg.delay_ms = leg.wait_ms = leg.variance = leg.toll = 0.0
            for hop in range(leg.hops):
                arc = arcs[queues.paths[index, hop]]
                leg.delay_ms += arc.delay_ms
                leg.wait_ms, leg.variance = (
                    leg.wait_ms + arcs[arc.queue].wait_ms,
                    leg.variance + arcs[arc.queue].variance,
                )
                leg.toll += arc.price + arcs[arc.queue].toll
            flow.delay_ms += leg.delay_ms
            flow.path_wait_ms, flow.path_variance = flow.path_wait_ms + leg.wait_ms, flow.path_variance + leg.variance
        wait_ms, variance = stage_moments(queues, flow)
        flow.cost = wait_cost(flow, meter, wait_ms, variance)
        meter.cost += flow.cost
        more_ms = 0.3 * wait_ms + 1e-6
        worse = wait_cost(flow, meter, wait_ms + more_ms, variance + more_ms * (more_ms + 2 * flow.path_wait_ms))
        # A flow that links have made far too late loses no more, but has much to gain.
        unhindered = wait_cost(flow, meter, wait_ms - flow.path_wait_ms, variance - flow.path_variance)
        weight = max((worse - flow.cost) / more_ms, 0.5 * (flow.cost - unhindered) / (flow.path_wait_ms + 1e-9))
        for index in range(flow.first + number, flow.end + number + 1):
            for hop in range(queues.legs[index].hops):
                arcs[arcs[queues.paths[index, hop]].queue].weight += weight
    for number in range(len(arcs)):
        arc = arcs[number]
        free_mbps = max(arc.capacity_mbps - arc.load_mbps, 1e-3 * arc.capacity_mbps)
        arc.toll = arc.weight * (arc.wait_ms + arc.service_ms / 2) / free_mbps
    meter.work += 10 * len(queues.legs)
