"""Random changes to a plan with priorities. They are written into the books and the journal, to be judged later."""

import math

import numpy as np

from cluspr.algorithms.common.compiled import helper
from cluspr.algorithms.plus.kernels.state import draw
from cluspr.algorithms.plus.kernels.waiting.queues import FULLEST, PRIORITIES, Queues, stop_at, stop_before


@helper
def propose(queues: Queues) -> None:
    meter, style = queues.meter[0], np.random.random()
    if style < meter.rerouting or len(queues.stages) == 0:
        number = draw(len(queues.flows))
        flow = queues.flows[number]
        bend(queues, number, flow.first + draw(flow.end - flow.first + 1))
        return
    style, position = np.random.random(), draw(len(queues.stages))
    stage = queues.stages[position]
    if style < 0.25:
        step = 1 + draw(PRIORITIES - 1) if draw(2) else 1 + draw(2) * (PRIORITIES - 2)
        _assign(queues, position, stage.instance, (stage.priority + step) % PRIORITIES)
    elif style < 0.995:
        is_rescue = False
        for _ in range(10 if style > 0.9 else 0):
            flow = queues.flows[queues.stages[position].flow]
            is_rescue = flow.cost > 0.4 * flow.miss_cost and (flow.is_hopeful or flow.delay_ms > flow.ceiling_ms)
            if is_rescue:
                break
            position = draw(len(queues.stages))
        _reassign(queues, position, style > 0.7, is_rescue)
    else:
        _shift(queues, draw(len(queues.instances)))


@helper
def _reassign(queues: Queues, position: int, with_neighbours: bool, is_rescue: bool) -> None:
    """Give a stage another instance, and perhaps the stages next to it too. Others may take the places they leave.

    A rescue gives a late flow's whole chain near instances and an early turn.
    """
    stages, instances, delay_ms = queues.stages, queues.instances, queues.delay_ms
    flow = queues.flows[stages[position].flow]
    low, high = position, position + 1
    priority = draw(PRIORITIES) if draw(4) == 0 else -1
    if is_rescue:
        low, high, priority = flow.first, flow.end, draw(2) * draw(PRIORITIES)
    elif with_neighbours:
        low, high = low - draw(2) * draw(low - flow.first + 1), flow.end - draw(2) * draw(flow.end - position)
        if draw(2):
            low = flow.first
    ahead = stop_at(queues, flow, high)
    for moved in range(low, high):
        stage, here = stages[moved], stop_before(queues, flow, moved)
        kind, source = queues.kinds[stage.kind], stage.instance
        target, shortest_ms, count = source, math.inf, kind.end - kind.first
        is_thorough = is_rescue or moved > low
        tries, other = count if is_thorough else 1 + draw(1 + count // 2), kind.first + draw(count)
        queues.meter[0].work += tries
        for _ in range(tries):
            other = kind.first + draw(count) if not is_thorough else other + 1 if other + 1 < kind.end else kind.first
            via_ms = delay_ms[here, instances[other].node] + delay_ms[ahead, instances[other].node]
            if via_ms < shortest_ms and (other != source or high - low > 1):
                target, shortest_ms = other, via_ms
        partner, own = -1, stage.priority if priority < 0 else priority
        free_mbps = FULLEST * instances[target].capacity_mbps - instances[target].load_mbps - flow.rate_mbps
        if target != source and (free_mbps < flow.rate_mbps * np.random.random() or draw(3) == 0):
            partner = _partner(queues, moved, target, free_mbps)
        if partner >= 0:
            theirs = stages[partner].priority
            if high - low == 1 and draw(3) == 0:
                own, theirs = theirs, own
            _assign(queues, partner, source, theirs)
        _assign(queues, moved, target, own)


@helper
def _partner(queues: Queues, position: int, target: int, free_mbps: float) -> int:
    """A stage at the target to trade places with: likelier one of a like rate, whose flow can bear the detour."""
    stages, delay_ms = queues.stages, queues.delay_ms
    ours, there = queues.instances[stages[position].instance], queues.instances[target].node
    rate_mbps = queues.flows[stages[position].flow].rate_mbps
    most_mbps = FULLEST * ours.capacity_mbps - ours.load_mbps + rate_mbps
    partner, lowest, member = -1, math.inf, queues.instances[target].head
    for _ in range(40):
        if member < 0:
            break
        flow = queues.flows[stages[member].flow]
        queues.meter[0].work += 1
        is_free = stages[member].noted != queues.meter[0].move and stages[member].flow != stages[position].flow
        if is_free and -free_mbps <= flow.rate_mbps <= most_mbps:
            here, ahead = stop_before(queues, flow, member), stop_at(queues, flow, member + 1)
            added_ms = delay_ms[ours.node, here] + delay_ms[ours.node, ahead]
            added_ms -= delay_ms[there, here] + delay_ms[there, ahead]
            spare_ms = flow.limit_ms - flow.delay_ms
            harm = max(added_ms, 0.0) * (0.1 * flow.per_ms + (1 / spare_ms if spare_ms > 0 else 0.0))
            harm += 0.5 * abs(flow.rate_mbps - rate_mbps) / (flow.rate_mbps + rate_mbps) + 0.5 * np.random.random()
            if harm < lowest:
                partner, lowest = member, harm
            queues.meter[0].work += 2
        member = stages[member].next
    return partner


@helper
def _shift(queues: Queues, number: int) -> None:
    """Take an instance with all its flows to a host nearby, perhaps in exchange for one that runs there."""
    instances, hosts = queues.instances, len(queues.nearest)
    source = instances[number].node
    target = queues.nearest[source, int(hosts ** (np.random.random() ** 2) + np.random.random()) % hosts]
    other = -1
    if queues.hosted[target] and draw(2):
        start = draw(len(instances))
        for offset in range(len(instances)):
            other = (start + offset) % len(instances)
            if instances[other].node == target:
                break
    for turn in range(0 if source == target else 1 + (other >= 0)):
        moved = other if turn else number
        _touch(queues, moved)
        instances[moved].node = source if turn else target
        member = instances[moved].head
        while member >= 0:
            _assign(queues, member, moved, queues.stages[member].priority)
            member = queues.stages[member].next


@helper
def _assign(queues: Queues, position: int, number: int, priority: int) -> None:
    """Serve a stage at this instance and priority. A move may do so once for each stage."""
    stage, meter = queues.stages[position], queues.meter[0]
    rate_mbps = queues.flows[stage.flow].rate_mbps
    stage.noted, stage.saved_instance, stage.saved_priority = meter.move, stage.instance, stage.priority
    queues.journal[meter.stages].stage = position
    meter.stages += 1
    for sign in range(-1, 2, 2):
        _touch(queues, stage.instance)
        queues.instances[stage.instance].load_mbps += sign * rate_mbps
        stage.instance, stage.priority = number, priority
    if queues.instances[number].node != queues.instances[stage.saved_instance].saved_node:
        for end in range(2):
            bend(queues, stage.flow, position + end)


@helper
def _touch(queues: Queues, number: int) -> None:
    instance, meter = queues.instances[number], queues.meter[0]
    if instance.noted != meter.move:
        instance.noted, instance.saved_node, instance.saved_mbps = meter.move, instance.node, instance.load_mbps
        queues.journal[meter.instances].instance = number
        meter.instances += 1


@helper
def bend(queues: Queues, number: int, position: int) -> None:
    """Note that the leg into this position of a flow needs a new path."""
    leg, meter = queues.legs[position + number], queues.meter[0]
    if leg.noted != meter.move:
        leg.noted = meter.move
        queues.journal[meter.legs].leg = position + number
        meter.legs += 1
