"""A flow's cheapest walk over links with room: A* search on one copy of the network for each stage."""

import math
from typing import Any

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper
from cluspr.algorithms.plus.kernels.ledger import GROWTH_COST, Ledger, book
from cluspr.algorithms.plus.kernels.state import delay_cost
from cluspr.algorithms.plus.problem import SLACK


@helper
def insert(ledger: Ledger, number: int, opening: float, forcing: float, keep_slots: bool) -> None:
    """Admit a rejected flow if a walk is found.

    A new instance within the budget costs `opening`. A full link or instance costs `forcing`, and
    the caller must then make room. With `keep_slots` only the path is chosen.
    """
    flow, meter, labels, heap = ledger.flows[number], ledger.meter[0], ledger.labels, ledger.heap
    nodes, length = len(ledger.nodes), flow.end - flow.first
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
            _take(ledger, number, index)
            return
        node = ledger.nodes[here]
        meter.work += 12 + 2 * (node.end - node.first)
        # One way on for each arc, and a last one into the next stage.
        for way in range(node.first, node.end + (stage < length)):
            if way < node.end:
                arc = ledger.arcs[way]
                onward, via, delay_ms = stage * nodes + arc.head, way, label.delay_ms + arc.delay_ms
                price = flow.rate_mbps * arc.toll
                if labels[onward].done == meter.search:
                    continue
                if arc.free_mbps + SLACK < (stage + 1) * flow.rate_mbps:
                    crossings, back = 1, index
                    while labels[back].previous >= 0 and arc.free_mbps + SLACK >= flow.rate_mbps:
                        crossings += labels[back].via == way and labels[back].served != back
                        back = labels[back].previous
                    if arc.free_mbps + SLACK < crossings * flow.rate_mbps:
                        price += forcing
            else:
                onward, delay_ms = index + nodes, label.delay_ms
                via, price = _serve(ledger, flow, index, opening, forcing, keep_slots)
            key = label.paid + price + delay_cost(flow, delay_ms + ledger.delay_ms[flow.dst, onward % nodes])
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
def _serve(ledger: Ledger, flow: Any, index: int, opening: float, forcing: float, keep: bool) -> tuple[int, float]:
    """The slot for the next stage at a label's node, and its price, given the slots that the walk has taken."""
    labels, slots, meter, nodes = ledger.labels, ledger.slots, ledger.meter[0], len(ledger.nodes)
    stage, node = ledger.stages[flow.first + index // nodes], ledger.nodes[index % nodes]
    pool, kind = ledger.pools[stage.kind * nodes + index % nodes], ledger.kinds[stage.kind]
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
                        cores + ledger.kinds[taken.kind].cores,
                        memory_gb + ledger.kinds[taken.kind].memory_gb,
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
            price = opening
        else:
            price = GROWTH_COST if meter.may_grow else math.inf
        if price < lowest:
            choice, lowest = number, price
    return choice, lowest


@helper
def _take(ledger: Ledger, number: int, last: int) -> None:
    """Admit the flow on the walk that ends at this label."""
    flow, labels = ledger.flows[number], ledger.labels
    hops, back = flow.first - flow.end, last
    while labels[back].previous >= 0:
        hops, back = hops + 1, labels[back].previous
    if hops > ledger.meter[0].longest_path:
        return
    flow.hops, position, back = hops, flow.end, last
    while labels[back].previous >= 0:
        if labels[back].served == back:
            position -= 1
            ledger.stages[position].slot = labels[back].via
        else:
            hops -= 1
            ledger.paths[number, hops] = labels[back].via
        back = labels[back].previous
    book(ledger, number, any_int(1))
