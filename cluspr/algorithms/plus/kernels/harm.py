"""How long running flows wait, and what one more flow would add to that at each instance, priority and link.

Packets come at random and take equally long to serve. With S for that time, rho for a queue's load and s[k] for the
load of priorities 0 to k, priority k waits rho * S / 2 / ((1 - s[k - 1]) * (1 - s[k])) on average (Cobham, 1954).
"""

import math
from typing import Any, NamedTuple

from cluspr.algorithms.common.compiled import any_int, helper, kernel
from cluspr.algorithms.plus.kernels.offers import Tender, counted_ms, risk
from cluspr.algorithms.plus.kernels.state import MISS_COST, Table
from cluspr.algorithms.plus.problem import SLACK, Floats, Ints

PRIORITIES = 8
# No instance or link is filled further. An instance's queue holds at least 93 packets, which it then hardly ever needs.
FULLEST = 0.95
# How many service times each priority is taken to wait once its instance has filled. So a priority means the same
# on every instance, and a flow takes the last that it can afford.
USUAL_WAITS = (0.0, 0.8, 1.3, 2.2, 4.0, 8.0, 16.0, 32.0)
USUAL_TAIL = 5.0
_PRIORITY_PRICE = 0.1
# A wait of so many service times costs as much as a miss, even for a flow that is late or has no bound.
_STARVING = 200.0
# Beyond this share of its spare time, a strict flow's wait is not added to.
_STRICT_SHARE = 0.98
# A link that keeps packets for less than this does not count in the choice of a route.
_SLIGHT_MS = 0.01


class Waiting(NamedTuple):
    """A queue is an instance or a link. A link serves in order of arrival, and so has only priority 0."""

    flows: Table  # a flow's visits are the first `visited` of its row
    visits: Table  # `next` links those to one queue, by their places in the flattened table
    queues: Table  # `price` is for a link
    levels: Table  # by queue and priority
    trial: Table  # levels to work in
    tail: Floats  # one number, as in a tender


@kernel
def settle(waiting: Waiting, lifted: int) -> None:
    """Work out every wait, as it would be without the flow numbered `lifted`."""
    flows, visits, queues, levels = waiting.flows, waiting.visits, waiting.queues, waiting.levels
    for number in range(len(queues)):
        queues[number].head, queues[number].load = -1, 0.0
        for priority in range(PRIORITIES):
            levels[number, priority].load = 0.0
    for number in range(len(flows)):
        for position in range(0 if number == lifted else flows[number].visited):
            visit = visits[number, position]
            queue = queues[visit.queue]
            queue.load += flows[number].rate_mbps / queue.rate_mbps
            levels[visit.queue, visit.priority].load += flows[number].rate_mbps / queue.rate_mbps
            visit.flow, visit.next, queue.head = number, queue.head, number * visits.shape[1] + position
    for number in range(len(queues)):
        if queues[number].head >= 0:
            _serve(levels[number], queues[number], levels[number], 1.0, any_int(0), 0.0)
    for number in range(len(flows)):
        flow, mean_ms, variance = flows[number], 0.0, 0.0
        for position in range(0 if number == lifted else flow.visited):
            level = levels[visits[number, position].queue, visits[number, position].priority]
            mean_ms, variance = mean_ms + level.mean_ms, variance + level.variance
        flow.mean_ms, flow.variance, flow.wait_ms = mean_ms, variance, counted_ms(mean_ms, variance, waiting.tail[0])


@kernel
def price_instances(waiting: Waiting, tender: Tender, instance_queues: Ints, new_queues: Ints) -> None:
    """Turn each offer into one for each priority, with its wait, and with the harm to other flows in its price.

    `new_queues` has an empty queue for each NF type. Where the harm is over an offer's `eviction`, another flow
    is to leave.
    """
    for position in range(tender.flow[0].length):
        stage, offers = tender.stages[position], tender.offers[position]
        for back in range(stage.offered):
            entry = stage.offered - 1 - back
            instance, price, evicts = offers[entry].instance, offers[entry].price, offers[entry].evicts
            number = instance_queues[instance] if instance >= 0 else new_queues[stage.kind]
            queue = waiting.queues[number]
            share = tender.flow[0].rate_mbps / queue.rate_mbps
            kept = max(FULLEST - share, 0.0) / queue.load if evicts and queue.load > 0 else 1.0
            for priority in range(PRIORITIES):
                offers[entry * PRIORITIES + priority] = offers[entry]
                offer, own = offers[entry * PRIORITIES + priority], waiting.trial[priority]
                harm = _harm(waiting, number, kept, priority, share)
                if harm > offer.eviction and not evicts:
                    swapped = max(1 - share / queue.load, 0.0)
                    eased = offer.eviction + _harm(waiting, number, swapped, priority, share)
                    offer.evicts = eased < harm
                    harm = eased if offer.evicts else _harm(waiting, number, kept, priority, share)
                offer.price = price + harm + _PRIORITY_PRICE * (PRIORITIES - 1 - priority)
                if instance >= 0:
                    offer.price += _hunger(own.mean_ms, queue.service_ms)
                offer.priority, offer.mean_ms, offer.variance = priority, own.mean_ms, own.variance
                usual_ms = USUAL_WAITS[priority] * queue.service_ms * (USUAL_TAIL if waiting.tail[0] else 1.0)
                offer.claim_ms = max(usual_ms - counted_ms(own.mean_ms, own.variance, waiting.tail[0]), 0.0)
        stage.offered *= PRIORITIES


@kernel
def price_links(waiting: Waiting, rate_mbps: float, links: int) -> bool:
    """Give the first `links` queues the wait and the price of one more flow. False if they are all slight."""
    matter = False
    for number in range(links):
        queue = waiting.queues[number]
        share, own = rate_mbps / queue.rate_mbps, waiting.trial[0]
        load = queue.load + share
        queue.price = queue.mean_ms = queue.variance = 0.0
        if load > FULLEST + SLACK and (queue.head >= 0 or load > 1 + SLACK):
            queue.price, matter = math.inf, True
        elif load * queue.service_ms / 2 > _SLIGHT_MS * (1 - load):
            queue.price, matter = _harm(waiting, number, 1.0, any_int(0), share), True
            queue.mean_ms, queue.variance = own.mean_ms, own.variance
    return matter


@kernel
def price_legs(waiting: Waiting, legs: Table, hops: Ints, dearest: float) -> None:
    """Add up the links of each leg, none for more than `dearest`.

    A row of `hops` has a leg's start, its next node, its end and its first link. Shorter legs come first.
    """
    for row in range(len(hops)):
        leg, rest, link = legs[hops[row, 0], hops[row, 2]], legs[hops[row, 1], hops[row, 2]], hops[row, 3]
        queue = waiting.queues[link]
        leg.price = rest.price + min(queue.price, dearest)
        leg.mean_ms, leg.variance = rest.mean_ms + queue.mean_ms, rest.variance + queue.variance


@helper
def _serve(before: Table, queue: Any, after: Table, kept: float, priority: int, share: float) -> None:
    """Put into `after` the waits with `kept` of the loads in `before`, and `share` more at this priority.

    The second moment is Kesten and Runnenburg's (1957). A full queue counts as very slow rather than endless.
    """
    load, service_ms, ahead = kept * queue.load + share, queue.service_ms, 0.0
    residual_ms = load * service_ms / 2
    for number in range(queue.priorities):
        through = ahead + kept * before[number].load + share * (number == priority)
        slow, slower = 1 / max(1 - ahead, 1e-4), 1 / max(1 - through, 1e-4)
        mean_ms = residual_ms * slow * slower
        second = mean_ms * service_ms * slow * (2 / 3 + through * slower + ahead * slow)
        after[number].mean_ms, after[number].variance = mean_ms, second - mean_ms * mean_ms
        ahead = through


@helper
def _harm(waiting: Waiting, number: int, kept: float, priority: int, share: float) -> float:
    """What the queue's flows lose by one more. It leaves the new waits in `trial`."""
    queue, levels, trial, tail = waiting.queues[number], waiting.levels[number], waiting.trial, waiting.tail[0]
    _serve(levels, queue, trial, kept, priority, share)
    harm, place, width = 0.0, queue.head, waiting.visits.shape[1]
    while place >= 0:
        visit = waiting.visits[place // width, place % width]
        flow, before, after, place = (
            waiting.flows[visit.flow],
            levels[visit.priority],
            trial[visit.priority],
            visit.next,
        )
        mean_ms, variance = (
            flow.mean_ms + after.mean_ms - before.mean_ms,
            flow.variance + after.variance - before.variance,
        )
        wait_ms = counted_ms(mean_ms, max(variance, 0.0), tail)
        if wait_ms <= flow.wait_ms:
            continue
        if flow.strict and flow.wait_ms <= flow.spare_ms and wait_ms > _STRICT_SHARE * flow.spare_ms:
            return math.inf
        harm += _hunger(after.mean_ms, queue.service_ms) - _hunger(before.mean_ms, queue.service_ms)
        harm += MISS_COST * (risk(wait_ms, flow.spare_ms) - risk(flow.wait_ms, flow.spare_ms))
    return harm


@helper
def _hunger(mean_ms: float, service_ms: float) -> float:
    return MISS_COST * (mean_ms / (_STARVING * service_ms)) ** 2
