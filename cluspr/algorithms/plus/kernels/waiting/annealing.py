"""Annealing over instances, priorities and paths with waiting counted. Every capacity holds at every step.

A move is judged in steps, each dearer than the one before, and most are dropped early. Until the last step a new leg
is taken to be as quick as can be, and free of queues.
"""

import math

import numpy as np

from cluspr.algorithms.common.compiled import helper, kernel
from cluspr.algorithms.plus.kernels.resources import is_overbooked, take
from cluspr.algorithms.plus.kernels.state import MISS_COST, draw
from cluspr.algorithms.plus.kernels.waiting.changes import propose
from cluspr.algorithms.plus.kernels.waiting.queues import (
    FULLEST,
    PRIORITIES,
    Queues,
    link_moments,
    refresh,
    serve,
    stage_moments,
    stop_at,
    stop_before,
    wait_cost,
)
from cluspr.algorithms.plus.problem import SLACK

# What the other flows may yet gain by a move. One that costs its own flows more than this is given up.
_HOPE = 0.4 * MISS_COST


@kernel
def prioritise(queues: Queues, seed: int, work: int, temperature: float) -> None:
    """Try moves until `work` more is done."""
    np.random.seed(seed)
    meter = queues.meter[0]
    stop, due = meter.work + work, meter.work
    while True:
        if meter.work >= min(due, stop):
            refresh(queues)
            if meter.work >= stop:
                return
            due = meter.work + 300 * len(queues.legs)
        meter.move, meter.work = meter.move + 1, meter.work + 20
        meter.stages = meter.instances = meter.legs = meter.flows = 0
        propose(queues)
        _finish(queues, _is_worth_it(queues, -temperature * math.log(1.0 - np.random.random())))


@helper
def _is_worth_it(queues: Queues, allowed: float) -> bool:
    """Whether the move keeps to every capacity and adds less than `allowed`. If not, the books are as they were."""
    meter, journal, instances = queues.meter[0], queues.journal, queues.instances
    for entry in range(meter.instances):
        instance = instances[journal[entry].instance]
        if instance.load_mbps > max(FULLEST * instance.capacity_mbps, instance.saved_mbps) + SLACK:
            return False
    tolls = _shorten_legs(queues)
    own = 0.0
    for entry in range(meter.flows):
        flow = queues.flows[journal[entry].flow]
        is_hopeless = flow.delay_ms > flow.limit_ms
        own += flow.per_ms * flow.delay_ms + (flow.miss_cost - flow.cost if is_hopeless else -flow.cost)
    if own - tolls > allowed + _HOPE + meter.server_price:
        return False

    added = 0.0
    for sign in range(1, -2, -2):
        added += _book_instances(queues, sign)
        if sign < 0 or added == math.inf:
            continue
        _note_neighbours(queues)
        if added + _rejudge(queues) - tolls >= allowed:
            continue
        if meter.legs == 0:
            return True
        if not _find_paths(queues):
            continue
        for link_sign in range(1, -2, -2):
            links = _book_links(queues, link_sign)
            if link_sign > 0 and added + links + _count_paths(queues) < allowed:
                return True
    return False


@helper
def _note(queues: Queues, number: int) -> None:
    flow, meter = queues.flows[number], queues.meter[0]
    if flow.noted != meter.move:
        flow.noted, flow.saved_delay_ms = meter.move, flow.delay_ms
        flow.saved_wait_ms, flow.saved_variance = flow.path_wait_ms, flow.path_variance
        queues.journal[meter.flows].flow = number
        meter.flows += 1


@helper
def _shorten_legs(queues: Queues) -> float:
    """Give each leg that is to change the best that it could have. Returns what they would then save on links."""
    meter, tolls = queues.meter[0], 0.0
    for entry in range(meter.legs):
        index = queues.journal[entry].leg
        leg = queues.legs[index]
        flow = queues.flows[leg.flow]
        _note(queues, leg.flow)
        leg.start, leg.stop = stop_before(queues, flow, index - leg.flow), stop_at(queues, flow, index - leg.flow)
        flow.delay_ms += queues.delay_ms[leg.start, leg.stop] - leg.delay_ms
        flow.path_wait_ms, flow.path_variance = flow.path_wait_ms - leg.wait_ms, flow.path_variance - leg.variance
        tolls += flow.rate_mbps * leg.toll
    meter.work += 4 * meter.legs
    return tolls


@helper
def _book_instances(queues: Queues, sign: int) -> float:
    """Book the move's loads at instances and nodes, or take them back. Returns what servers add, or infinity."""
    meter, journal, added = queues.meter[0], queues.journal, 0.0
    for entry in range(meter.stages):
        stage = queues.stages[journal[entry].stage]
        rate_mbps = sign * queues.flows[stage.flow].rate_mbps
        queues.classes[stage.saved_instance, stage.saved_priority].load_mbps -= rate_mbps
        queues.classes[stage.instance, stage.priority].load_mbps += rate_mbps
    for entry in range(meter.instances):
        number = journal[entry].instance
        instance = queues.instances[number]
        for side in range(-1, 2, 2):
            node, step = instance.node if side > 0 else instance.saved_node, sign * side
            load_mbps = instance.load_mbps if side > 0 else instance.saved_mbps
            take(queues.resources, node, instance.kind, step, step * load_mbps)
            queues.hosted[node] += step
            added += step * meter.server_price * (queues.hosted[node] == (step > 0))
        for priority in range(PRIORITIES):
            served = queues.classes[number, priority]
            if sign > 0:
                served.saved_wait_ms, served.saved_variance = served.wait_ms, served.variance
            else:
                served.wait_ms, served.variance = served.saved_wait_ms, served.saved_variance
        if sign > 0:
            serve(queues, number)
    for entry in range(meter.instances):
        if is_overbooked(queues.resources, queues.instances[journal[entry].instance].node):
            added = math.inf
    meter.work += 8 * meter.instances
    return added


@helper
def _note_neighbours(queues: Queues) -> None:
    """Note each flow whose wait at an instance has changed."""
    meter = queues.meter[0]
    for entry in range(meter.instances):
        number = queues.journal[entry].instance
        member = queues.instances[number].head
        while member >= 0:
            stage = queues.stages[member]
            served = queues.classes[number, stage.priority]
            if stage.noted == meter.move or abs(served.wait_ms - served.saved_wait_ms) > 1e-9 * served.wait_ms:
                _note(queues, stage.flow)
            member, meter.work = stage.next, meter.work + 1


@helper
def _rejudge(queues: Queues) -> float:
    """What the move adds to the costs of the noted flows."""
    meter, added = queues.meter[0], 0.0
    for entry in range(meter.flows):
        flow = queues.flows[queues.journal[entry].flow]
        wait_ms, variance = stage_moments(queues, flow)
        flow.new_cost = wait_cost(flow, meter, wait_ms, variance)
        added += flow.new_cost - flow.cost
        meter.work += 1 + flow.end - flow.first
    return added


@helper
def _find_paths(queues: Queues) -> bool:
    """Write a path for each changing leg beside its present one. False if there is none, or no room for it."""
    meter, longest = queues.meter[0], queues.paths.shape[1] // 2
    for entry in range(meter.legs):
        index = queues.journal[entry].leg
        leg, choice = queues.legs[index], draw(2)
        here, leg.new_hops = leg.stop, 0
        while here != leg.start:
            arc = queues.last_arcs[choice, leg.start, here]
            if arc < 0 or leg.new_hops == longest:
                return False
            queues.paths[index, longest + leg.new_hops] = arc
            here, leg.new_hops = queues.arcs[arc].tail, leg.new_hops + 1
        meter.work += 4 + 3 * (leg.hops + leg.new_hops)
    return True


@helper
def _book_links(queues: Queues, sign: int) -> float:
    """Trade the legs' paths for the new ones, or back. Returns what that costs all flows, or infinity."""
    longest, added = queues.paths.shape[1] // 2, 0.0
    for side in range(-1, 2, 2):
        for entry in range(queues.meter[0].legs):
            index = queues.journal[entry].leg
            leg = queues.legs[index]
            rate_mbps = sign * side * queues.flows[leg.flow].rate_mbps
            for hop in range(leg.new_hops if side > 0 else leg.hops):
                arc = queues.arcs[queues.paths[index, hop + longest * (side > 0)]]
                queue = queues.arcs[arc.queue]
                before_ms, queue.load_mbps = queue.wait_ms, queue.load_mbps + rate_mbps
                queue.wait_ms, queue.variance = link_moments(queue)
                added += queue.weight * (queue.wait_ms - before_ms) + rate_mbps * arc.price
                if side > 0 and queue.load_mbps > FULLEST * queue.capacity_mbps + SLACK:
                    added = math.inf
    return added


@helper
def _count_paths(queues: Queues) -> float:
    """Put the new paths' delays and waits in the place of the best case, and judge the flows again."""
    meter, longest = queues.meter[0], queues.paths.shape[1] // 2
    for entry in range(meter.legs):
        index = queues.journal[entry].leg
        leg = queues.legs[index]
        leg.new_delay_ms = leg.new_wait_ms = leg.new_variance = leg.new_toll = 0.0
        for hop in range(leg.new_hops):
            arc = queues.arcs[queues.paths[index, longest + hop]]
            queue = queues.arcs[arc.queue]
            leg.new_delay_ms, leg.new_toll = leg.new_delay_ms + arc.delay_ms, leg.new_toll + arc.price + queue.toll
            leg.new_wait_ms, leg.new_variance = leg.new_wait_ms + queue.wait_ms, leg.new_variance + queue.variance
        flow = queues.flows[leg.flow]
        flow.delay_ms += leg.new_delay_ms - queues.delay_ms[leg.start, leg.stop]
        flow.path_wait_ms, flow.path_variance = (
            flow.path_wait_ms + leg.new_wait_ms,
            flow.path_variance + leg.new_variance,
        )
    return _rejudge(queues)


@helper
def _finish(queues: Queues, is_kept: bool) -> None:
    meter, journal, stages, instances = queues.meter[0], queues.journal, queues.stages, queues.instances
    for entry in range(meter.flows):
        flow = queues.flows[journal[entry].flow]
        if is_kept:
            flow.cost = flow.new_cost
        else:
            flow.delay_ms = flow.saved_delay_ms
            flow.path_wait_ms, flow.path_variance = flow.saved_wait_ms, flow.saved_variance
    for entry in range(0 if is_kept else meter.instances):
        instance = instances[journal[entry].instance]
        instance.node, instance.load_mbps = instance.saved_node, instance.saved_mbps
    for entry in range(meter.stages):
        position = journal[entry].stage
        stage = stages[position]
        if not is_kept:
            stage.instance, stage.priority = stage.saved_instance, stage.saved_priority
        elif stage.instance != stage.saved_instance:
            if stage.previous < 0:
                instances[stage.saved_instance].head = stage.next
            else:
                stages[stage.previous].next = stage.next
            if stage.next >= 0:
                stages[stage.next].previous = stage.previous
            stage.previous, stage.next = -1, instances[stage.instance].head
            if stage.next >= 0:
                stages[stage.next].previous = position
            instances[stage.instance].head = position
    for entry in range(meter.legs if is_kept else 0):
        index = journal[entry].leg
        leg = queues.legs[index]
        leg.hops, leg.delay_ms, leg.toll = leg.new_hops, leg.new_delay_ms, leg.new_toll
        leg.wait_ms, leg.variance = leg.new_wait_ms, leg.new_variance
        for hop in range(leg.hops):
            queues.paths[index, hop] = queues.paths[index, queues.paths.shape[1] // 2 + hop]
