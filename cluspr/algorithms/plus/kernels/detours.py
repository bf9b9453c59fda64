"""A flow's cheapest walk over links with room: A* search on one copy of the network for each stage."""

import math
from typing import Any

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper
from cluspr.algorithms.plus.kernels.bookings import GROWTH_COST, Bookings, book
from cluspr.algorithms.plus.kernels.state import delay_cost
from cluspr.algorithms.plus.problem import SLACK


@helper
def insert(bookings: Bookings, number: int, opening: float, forcing: float, keep_slots: bool) -> None:
    """Admit a rejected flow if a walk is found.

    A new instance within the budget costs `opening`. A full link, instance or node costs `forcing`, and
    the caller must then make room. With `keep_slots` only the path is chosen. The meter's `haste` makes delay weigh
    that many times more, since a node keeps only its cheapest way in, which may prove too slow further on.
    """
    flow, meter, labels, heap = bookings.flows[number], bookings.meter[0], bookings.labels, bookings.heap
    nodes, length = len(bookings.nodes), flow.end - flow.first
    meter.search += 1
    start = labels[flow.src]
    start.seen, start.previous, start.served, start.paid, start.delay_ms = meter.search, -1, -1, 0.0, 0.0
    heap[1].label, heap[1].key, size = flow.src, 0.0, 1
    while size:
        index = heap[1].label
        size -= 1
        _sift_down(heap, size)
        label = labels[index]
        if label.done == meter.search:
            continue
        label.done = meter.search
        stage, here = index // nodes, index % nodes
        if stage == length and here == flow.dst:
            _take(bookings, number, index)
            return
        node = bookings.nodes[here]
        meter.work += 12 + 2 * (node.end - node.first)
        # One way on for each arc, and a last one into the next stage.
        for way in range(node.first, node.end + (stage < length)):
            if way < node.end:
                arc = bookings.arcs[way]
                onward, via, delay_ms = stage * nodes + arc.head, way, label.delay_ms + arc.delay_ms
                price = flow.rate_mbps * arc.toll
                if labels[onward].done == meter.search:
                    continue
                if arc.free_mbps + SLACK < (stage + 1) * flow.rate_mbps:
                    crossings, back = 1, index
                    while labels[back].previous >= 0 and arc.free_mbps + SLACK >= flow.rate_mbps:
                        crossings += (labels[back].via == way or labels[back].via == arc.twin) and labels[
                            back
                        ].served != back
                        back = labels[back].previous
                    if arc.free_mbps + SLACK < crossings * flow.rate_mbps:
                        price += forcing
            else:
                onward, delay_ms = index + nodes, label.delay_ms
                via, price = _serve(bookings, flow, index, opening, forcing, keep_slots)
            rest = bookings.legs[flow.dst, onward % nodes]
            key = label.paid + price + delay_cost(flow, delay_ms + rest.delay_ms)
            key += flow.rate_mbps * rest.toll + meter.haste * flow.per_ms * (delay_ms + rest.delay_ms)
            ahead = labels[onward]
            if key < math.inf and ahead.done != meter.search and (ahead.seen != meter.search or key < ahead.key):
                ahead.seen, ahead.previous, ahead.via = meter.search, index, via
                ahead.key, ahead.paid, ahead.delay_ms = key, label.paid + price, delay_ms
                ahead.served = label.served if way < node.end else onward
                size += 1
                spot = size
                while spot > 1 and heap[spot // 2].key >= key:
                    heap[spot].key, heap[spot].label = heap[spot // 2].key, heap[spot // 2].label
                    spot //= 2
                heap[spot].key, heap[spot].label = key, onward


@helper
def _sift_down(heap: Any, size: int) -> None:
    """Refill the top of a heap, which counts from 1, with the entry just past its end."""
    key, label, spot = heap[size + 1].key, heap[size + 1].label, 1
    while 2 * spot <= size:
        child = 2 * spot + (2 * spot < size and heap[2 * spot + 1].key < heap[2 * spot].key)
        if heap[child].key >= key:
            break
        heap[spot].key, heap[spot].label = heap[child].key, heap[child].label
        spot = child
    heap[spot].key, heap[spot].label = key, label


@helper
def _serve(bookings: Bookings, flow: Any, index: int, opening: float, forcing: float, keep: bool) -> tuple[int, float]:
    """The slot for the next stage at a label's node, and its price, given the slots that the walk has taken."""
    labels, slots, meter, nodes = bookings.labels, bookings.slots, bookings.meter[0], len(bookings.nodes)
    stage, here = bookings.stages[flow.first + index // nodes], index % nodes
    pool, choice, lowest = bookings.pools[stage.kind * nodes + here], -1, math.inf
    if pool.first == pool.end:
        return choice, lowest
    instances, is_in_use = _count_walk(bookings, flow, index)

    # Where nothing grows with load, withdrawing a few flows seldom frees any of a node's resources.
    resources, joining, starting = bookings.resources, 0.0, 0.0
    for column in range(len(bookings.left)):
        left = bookings.left[column] - flow.rate_mbps * resources.per_mbps[stage.kind, column]
        if left < -SLACK:
            joining = forcing
        if resources.size[stage.kind, column] > left + SLACK:
            starting = max(starting, forcing if meter.grows_with_load else math.inf)
    if instances < meter.budget:
        starting += opening * (bookings.kinds[stage.kind].opening + (0.0 if is_in_use else meter.server_opening))
    else:
        starting += GROWTH_COST if meter.may_grow else math.inf

    for number in range(pool.first, pool.end):
        slot = slots[number]
        if keep and number != stage.slot:
            continue
        meter.work += 3
        visits, back = 1, labels[index].served
        while back >= 0:
            visits += labels[back].via == number
            back = labels[labels[back].previous].served
        spare_mbps, price = slot.free_mbps - visits * flow.rate_mbps, starting
        if (slot.users or visits > 1) and spare_mbps >= -SLACK:
            # The snuggest fit wins among equals.
            price = joining + 1e-6 * spare_mbps / (spare_mbps + flow.rate_mbps)
        elif slot.users or visits > 1:
            price = forcing * (1 + 1e-3 * np.random.random())
        if price < lowest:
            choice, lowest = number, price
    return choice, lowest


@helper
def _count_walk(bookings: Bookings, flow: Any, index: int) -> tuple[int, bool]:
    """With the walk to this label: how many instances run, and whether one is on its node. Also fills in `left`."""
    labels, resources, here = bookings.labels, bookings.resources, index % len(bookings.nodes)
    instances, is_in_use = bookings.meter[0].instances, bookings.nodes[here].instances > 0
    for column in range(len(bookings.left)):
        bookings.left[column] = resources.free[here, column]
    back = labels[index].served
    while back >= 0:
        via, taken = labels[back].via, bookings.slots[labels[back].via]
        earlier = back = labels[labels[back].previous].served
        while earlier >= 0 and labels[earlier].via != via:
            earlier = labels[labels[earlier].previous].served
        is_new = taken.users == 0 and earlier < 0
        instances += is_new
        if taken.node == here:
            is_in_use = True
            for column in range(len(bookings.left)):
                bookings.left[column] -= is_new * resources.size[taken.kind, column]
                bookings.left[column] -= flow.rate_mbps * resources.per_mbps[taken.kind, column]
    return instances, is_in_use


@helper
def _take(bookings: Bookings, number: int, last: int) -> None:
    """Admit the flow on the walk that ends at this label."""
    flow, labels = bookings.flows[number], bookings.labels
    hops, back = flow.first - flow.end, last
    while labels[back].previous >= 0:
        hops, back = hops + 1, labels[back].previous
    if hops > bookings.meter[0].longest_path:
        return
    flow.hops, position, back = hops, flow.end, last
    while labels[back].previous >= 0:
        if labels[back].served == back:
            position -= 1
            bookings.stages[position].slot = labels[back].via
        else:
            hops -= 1
            bookings.paths[number, hops] = labels[back].via
        back = labels[back].previous
    book(bookings, number, any_int(1))
