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

    A new instance within the budget costs `opening`. A full link or instance costs `forcing`, and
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
    stage, node = bookings.stages[flow.first + index // nodes], bookings.nodes[index % nodes]
    pool, kind = bookings.pools[stage.kind * nodes + index % nodes], bookings.kinds[stage.kind]
    choice, lowest = -1, math.inf
    for number in range(pool.first, pool.end):
        slot = slots[number]
        if keep and number != stage.slot:
            continue
        meter.work += 3
        visits, instances, cores, memory_gb = 1, meter.instances, kind.cores, kind.memory_gb
        back = labels[index].served
        while back >= 0:
            via, taken = labels[back].via, slots[labels[back].via]
            visits += via == number
            earlier = back = labels[labels[back].previous].served
            while earlier >= 0 and labels[earlier].via != via:
                earlier = labels[labels[earlier].previous].served
            if taken.users == 0 and earlier < 0:
                instances += 1
                if taken.node == slot.node:
                    cores, memory_gb = (
                        cores + bookings.kinds[taken.kind].cores,
                        memory_gb + bookings.kinds[taken.kind].memory_gb,
                    )
        spare_mbps = slot.free_mbps - visits * flow.rate_mbps
        if slot.users or visits > 1:
            # The snuggest fit wins among equals.
            price = (
                1e-6 * spare_mbps / (spare_mbps + flow.rate_mbps)
                if spare_mbps >= -SLACK
                else forcing * (1 + 1e-3 * np.random.random())
            )
        elif cores > node.cores + SLACK or memory_gb > node.memory_gb + SLACK:
            price = math.inf
        elif instances < meter.budget:
            price = opening * kind.opening
        else:
            price = GROWTH_COST if meter.may_grow else math.inf
        if price < lowest:
            choice, lowest = number, price
    return choice, lowest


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
