"""Annealing over assignments, with the placement fixed, until no single instance is overloaded.

Each instance has its own overload weight, which rises while it is overloaded and sinks while it is not.
"""

import math

import numpy as np

from cluspr.algorithms.common.compiled import helper, kernel
from cluspr.algorithms.plus.kernels.routing import reroute
from cluspr.algorithms.plus.kernels.state import (
    State,
    Table,
    Terms,
    delay_cost,
    draw,
    lay,
    lift,
    new_state,
    settle,
    surcharge,
    undo,
)
from cluspr.algorithms.plus.problem import SLACK, Problem

_FIRST_WEIGHT = 5.0  # for an overload of one typical flow
_RISE = 0.05
_TRIES, _ROAMING = 3, 100
_EJECTING = 0.2  # of the moves; the others are exchanges


def new_packing(problem: Problem, terms: Terms, placed: State) -> State:
    """Split each pool of a placement into its instances, the largest flows first into the emptiest."""
    counts = placed.bins["count"]
    first = (np.cumsum(counts) - counts).tolist()
    loads = [[0.0] * count for count in counts.tolist()]
    pools, rates = placed.stages["bin"].tolist(), problem.stage_mbps.tolist()
    stage_bin = np.zeros(len(pools), np.int64)
    for stage in np.argsort(-problem.stage_mbps, kind="stable").tolist():
        pool = loads[pools[stage]]
        emptiest = pool.index(min(pool))
        pool[emptiest] += rates[stage]
        stage_bin[stage] = first[pools[stage]] + emptiest
    kind, node = np.repeat(placed.bins["kind"], counts), np.repeat(placed.bins["node"], counts)
    state = new_state(problem, terms, kind, node, np.ones_like(kind), stage_bin)
    state.legs["toll"] = placed.legs["toll"]
    state.bins["weight"], state.meter["best"] = _FIRST_WEIGHT / problem.stage_mbps.mean(), math.inf
    return state


@kernel
def pack(state: State, seed: int, work: int, temperature: float, tolerated: float) -> None:
    """Try moves until `work` more is done, with about the share `tolerated` of the instances overloaded.

    The cheapest assignment seen with no overload is kept in each stage's `best`.
    """
    np.random.seed(seed)
    meter, bins, stages = state.meter[0], state.bins, state.stages
    settle(state)
    stop = meter.work + work
    while meter.work < stop:
        overloaded = 0
        for number in range(len(bins)):
            held = bins[number]
            if held.excess_mbps > SLACK:
                state.suspects[overloaded] = number
                overloaded += 1
                held.weight *= 1 + _RISE * (1 - tolerated) * (held.weight < 1e7)
            else:
                held.weight *= 1 - _RISE * tolerated * (held.weight > 1e-4)
        meter.work += len(bins) // 2
        if not overloaded and meter.cost < meter.best - 1e-6:
            meter.best = meter.cost
            for position in range(len(stages)):
                stages[position].best = stages[position].bin

        # Moves start at each overloaded instance, and then anywhere.
        for turn in range(_TRIES * overloaded + (_ROAMING if tolerated else 1)):
            position = draw(len(stages))
            if turn < _TRIES * overloaded:
                held = bins[state.suspects[turn % overloaded]]
                if held.excess_mbps <= SLACK:
                    continue
                position = _any_stage(stages, held.head)
            meter.move, meter.touched, meter.work = meter.move + 1, 0, meter.work + 20
            allowed = -temperature * math.log(1.0 - np.random.random())
            if np.random.random() < _EJECTING:
                allowed += meter.cost + meter.penalty
                _eject(state, position)
                if meter.cost + meter.penalty > allowed:
                    undo(state)
            else:
                _exchange(state, position, allowed)


@helper
def _any_stage(stages: Table, head: int) -> int:
    """One of the first two dozen stages in a bin."""
    position = head
    for _ in range(draw(24)):
        position = stages[position].next if stages[position].next >= 0 else head
    return position


@helper
def _eject(state: State, position: int) -> None:
    """Give a flow a better route as if there were room, then reroute others from the instances that it overloads."""
    stages = state.stages
    number = stages[position].flow
    if draw(2):
        for _ in range(20):
            if state.flows[number].delay_ms > state.flows[number].limit_ms:
                break
            number = draw(len(state.flows))
    flow = state.flows[number]
    markup = 1.0 if draw(3) == 0 else np.random.random() ** 3.0
    moving, position, tries = number, flow.first, 0
    while position < flow.end:
        reroute(state, moving, markup)
        markup, moving = 1.0, number
        while position < flow.end and moving == number:
            held = state.bins[stages[position].bin]
            if stages[position].bin == stages[position].saved or held.excess_mbps <= SLACK or tries == 6:
                position, tries = position + 1, 0
                continue
            moving, tries = stages[_any_stage(stages, held.head)].flow, tries + 1


@helper
def _detour_cost(state: State, position: int, node: int) -> float:
    """How its flow's cost changes if this stage moves to the node."""
    stages, bins, legs = state.stages, state.bins, state.legs
    flow, now = state.flows[stages[position].flow], bins[stages[position].bin].node
    if now == node:
        return 0.0
    here = flow.src if position == flow.first else bins[stages[position - 1].bin].node
    ahead = flow.dst if position + 1 == flow.end else bins[stages[position + 1].bin].node
    added_ms = legs[here, node].delay_ms + legs[node, ahead].delay_ms
    added_ms -= legs[here, now].delay_ms + legs[now, ahead].delay_ms
    toll = legs[here, node].toll + legs[node, ahead].toll - legs[here, now].toll - legs[now, ahead].toll
    return delay_cost(flow, flow.delay_ms + added_ms) - delay_cost(flow, flow.delay_ms) + flow.rate_mbps * toll


@helper
def _exchange(state: State, position: int, allowed: float) -> None:
    """Move a stage to another instance, alone or in exchange for the stage there that suits best."""
    stages, bins, meter = state.stages, state.bins, state.meter[0]
    stage = stages[position]
    source, rate_mbps = stage.bin, state.flows[stage.flow].rate_mbps
    target, detour = source, math.inf
    count = state.kinds[stage.kind].open
    for _ in range(1 + draw(4 + count // 4)):
        other = state.open_bins[stage.kind, draw(count)]
        meter.work += 6
        if other != source:
            cost = _detour_cost(state, position, bins[other].node)
            if cost < detour:
                target, detour = other, cost
            if cost <= 0:
                break
    if target == source:
        return
    ours, theirs = bins[source], bins[target]
    lowest = surcharge(ours, -rate_mbps, meter.stiffness) + surcharge(theirs, rate_mbps, meter.stiffness)
    partner, member = -1, theirs.head
    while member >= 0:
        meter.work += 6
        if stages[member].flow != stage.flow:
            moved_mbps = rate_mbps - state.flows[stages[member].flow].rate_mbps
            cost = surcharge(ours, -moved_mbps, meter.stiffness) + surcharge(theirs, moved_mbps, meter.stiffness)
            cost += _detour_cost(state, member, ours.node)
            if cost < lowest:
                lowest, partner = cost, member
        member = stages[member].next
    if detour + lowest < allowed:
        for moved, destination in ((position, target), (partner, source)):
            if moved >= 0:
                lift(state, stages[moved].flow)
                stages[moved].bin = destination
                lay(state, stages[moved].flow)
