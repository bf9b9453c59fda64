"""Annealing over placements. A move shifts a few instances, and is judged once their flows have followed."""

import math

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper, kernel
from cluspr.algorithms.plus.kernels.proposals import Layout, new_layout, propose
from cluspr.algorithms.plus.kernels.resources import is_overbooked, take
from cluspr.algorithms.plus.kernels.routing import reroute
from cluspr.algorithms.plus.kernels.state import (
    State,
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
from cluspr.algorithms.plus.problem import SLACK, Ints, Problem

# What the flows that are drawn to a new instance may yet gain. A move that is further behind is given up.
_HOPE = 1.0
_REROUTES_A_MOVE = 5
_RESERVE_GAIN, _RESERVE_LEAK, _MOST_RESERVED = 0.4, 0.02, 0.7


def new_placement(problem: Problem, terms: Terms, counts: Ints, need: Ints) -> tuple[State, Layout]:
    """Start from `counts[kind, host]` instances. No type will have fewer than `need`, which is 1 or more if used."""
    hosts = problem.substrate.host_count
    kind, host = np.divmod(np.arange(counts.size), hosts)
    # Any pool will do for a start, since `place` begins by rerouting every flow.
    stage_pool = problem.stage_kind * hosts + counts.argmax(axis=1)[problem.stage_kind]
    return new_state(problem, terms, kind, host, counts.ravel(), stage_pool), new_layout(problem, counts, need)


def reprice(state: State, stiffness: float) -> None:
    """Hold back more of each pool that stays overloaded, until its load fits. This is an augmented Lagrangian.

    A closed pool takes its host's mean, so that no move gains merely by leaving a reserve behind.
    """
    pools = state.bins.reshape(len(state.kinds), -1)
    running, unit_mbps = pools["count"] > 0, state.kinds["unit_mbps"][:, None]
    overload_mbps = pools["excess_mbps"] - pools["reserve_mbps"]
    reserve_mbps = (1 - _RESERVE_LEAK) * pools["reserve_mbps"] + _RESERVE_GAIN * overload_mbps
    share = np.clip(reserve_mbps / unit_mbps, 0, _MOST_RESERVED) * running
    usual = share.sum(axis=0) / np.maximum(running.sum(axis=0), 1)
    # A reserve stands for a price, which a change of stiffness must not alter.
    pools["reserve_mbps"] = np.where(running, share, usual) * unit_mbps * state.meter["stiffness"] / stiffness
    state.meter["stiffness"] = stiffness


@kernel
def place(state: State, layout: Layout, seed: int, work: int, temperature: float) -> None:
    """Try moves until `work` more is done."""
    np.random.seed(seed)
    meter = state.meter[0]
    settle(state)
    stop, reroutes, cursor = meter.work + work, len(state.flows), draw(len(state.flows))
    while meter.work < stop:
        # Between moves, flows take turns to answer the changing prices.
        meter.move, meter.touched = meter.move + 1, 0
        for _ in range(reroutes):
            cursor = (cursor + 1) % len(state.flows)
            reroute(state, cursor, np.float64(1))

        propose(state, layout)
        meter.move, meter.touched, meter.work = meter.move + 1, 0, meter.work + 60
        allowed_cost = meter.cost - temperature * math.log(1.0 - np.random.random())
        allowed = allowed_cost + meter.penalty
        possible = _resize(state, layout, any_int(1))
        reroutes = _REROUTES_A_MOVE * possible
        if not (possible and _follow(state, layout, allowed_cost + _HOPE) and meter.cost + meter.penalty < allowed):
            undo(state)
            _resize(state, layout, any_int(-1))


@helper
def _resize(state: State, layout: Layout, sign: int) -> bool:
    """Apply the move's counts, or take them back, and say whether the result differs and is within all limits."""
    meter, hosts, changes = state.meter[0], len(layout.nearest), layout.changes
    possible, differs = True, False
    for entry in range(1, changes[0].step + 1):
        pool, step = state.bins[changes[entry].pool], sign * changes[entry].step
        kind = layout.kinds[pool.kind]
        opened = (pool.count + step > 0) - (pool.count > 0)
        added_mbps = opened * pool.reserve_mbps - step * state.kinds[pool.kind].unit_mbps
        meter.penalty += surcharge(pool, added_mbps, meter.stiffness)
        meter.penalty -= opened * meter.stiffness * pool.reserve_mbps * pool.reserve_mbps
        # Online, it costs to differ from the `anchor` instances that run.
        before, after = pool.count - pool.anchor, pool.count + step - pool.anchor
        meter.penalty += after * (meter.opening if after > 0 else -pool.closing)
        meter.penalty -= before * (meter.opening if before > 0 else -pool.closing)
        pool.excess_mbps, pool.count, kind.count = pool.excess_mbps + added_mbps, pool.count + step, kind.count + step
        take(layout.resources, pool.node, pool.kind, step, 0.0)
        differs |= step != 0
    for entry in range(1, changes[0].step + 1):
        pool = state.bins[changes[entry].pool]
        kind = layout.kinds[pool.kind]
        possible &= (pool.count >= 0) & (kind.count >= kind.need) & (not is_overbooked(layout.resources, pool.node))
        size = 0
        for number in range(pool.kind * hosts, (pool.kind + 1) * hosts):
            state.open_bins[pool.kind, size] = number
            size += state.bins[number].count > 0
        state.kinds[pool.kind].open = size
        meter.work += hosts // 4
    return possible and differs


@helper
def _follow(state: State, layout: Layout, hopeless: float) -> bool:
    """Let flows follow the instances. Gives up once their cost, overload apart, is beyond `hopeless`.

    In round 0, missed flows try the pools that grew, and then flows leave those that shrank. The tightest leave
    first, so that a bad move shows early. In round 1 any flow tries the pools that grew, and the excess leaves again.
    """
    changes, queue, meter = layout.changes, layout.queue, state.meter[0]
    for turn in range(2):
        size = 0
        for entry in range(1, changes[0].step + 1):
            if changes[entry].step > 0:
                _attract(state, changes[entry].pool, turn == 0)
        for entry in range(1, changes[0].step + 1):
            leaving = changes[entry].step > 0 if turn else changes[entry].step < 0
            position = state.bins[changes[entry].pool].head if leaving else -1
            while position >= 0:
                slot = size
                while slot > 0 and queue[slot - 1] > position:
                    queue[slot] = queue[slot - 1]
                    slot -= 1
                queue[slot], size, position = position, size + 1, state.stages[position].next
        for index in range(size):
            stage = state.stages[queue[index]]
            pool = state.bins[stage.bin]
            has_left = turn == 0 and state.flows[stage.flow].noted == meter.move and stage.bin != stage.saved
            if pool.count == 0 or (pool.excess_mbps > SLACK and not has_left):
                reroute(state, stage.flow, np.float64(1))
                if turn == 0 and meter.cost > hopeless:
                    return False
    return True


@helper
def _attract(state: State, pool: int, missed_only: bool) -> None:
    """Offer a pool that has grown to the flows that need its type."""
    meter, node, kind = state.meter[0], state.bins[pool].node, state.kinds[state.bins[pool].kind]
    meter.work += (kind.end - kind.first) * (3 - 2 * missed_only) // 4
    for index in range(kind.first, kind.end):
        position = state.by_kind[index]
        flow = state.flows[state.stages[position].flow]
        missed = flow.delay_ms > flow.limit_ms
        if missed_only and (not missed or flow.noted == meter.move):
            continue
        via_ms = state.legs[node, flow.src].delay_ms + state.legs[node, flow.dst].delay_ms
        if not missed_only:
            if missed or via_ms <= flow.limit_ms:
                _draw_to(state, position, node)
        elif (
            via_ms <= flow.limit_ms
            or via_ms <= flow.knee_ms < flow.delay_ms
            or via_ms <= flow.ceiling_ms < flow.delay_ms
        ):
            reroute(state, state.stages[position].flow, np.float64(1))


@helper
def _draw_to(state: State, position: int, node: int) -> None:
    """Move this stage to the node, alone or with the stages next to it, if that pays."""
    stages, bins, legs, stiffness = state.stages, state.bins, state.legs, state.meter[0].stiffness
    flow, hosts = state.flows[stages[position].flow], len(bins) // len(state.kinds)
    state.meter[0].work += 10
    low, high = position, position + 1
    for _ in range(2):
        here = flow.src if low == flow.first else bins[stages[low - 1].bin].node
        ahead = flow.dst if high == flow.end else bins[stages[high].bin].node
        delay_ms = flow.delay_ms + legs[node, here].delay_ms + legs[node, ahead].delay_ms
        toll, price = legs[here, node].toll + legs[node, ahead].toll, 0.0
        for moved in range(low, high):
            held = bins[stages[moved].bin]
            if held.node != node:
                price += surcharge(held, -flow.rate_mbps, stiffness)
                price += surcharge(bins[held.kind * hosts + node], flow.rate_mbps, stiffness)
            leg = legs[here, held.node]
            here, delay_ms, toll = held.node, delay_ms - leg.delay_ms, toll - leg.toll
        delay_ms, toll = delay_ms - legs[here, ahead].delay_ms, toll - legs[here, ahead].toll
        if delay_cost(flow, delay_ms) + price + flow.rate_mbps * toll < delay_cost(flow, flow.delay_ms) - 0.01:
            lift(state, stages[position].flow)
            for moved in range(low, high):
                stages[moved].bin = stages[moved].kind * hosts + node
            lay(state, stages[position].flow)
            return
        while low > flow.first and bins[stages[low - 1].kind * hosts + node].count > 0:
            low -= 1
        while high < flow.end and bins[stages[high].kind * hosts + node].count > 0:
            high += 1
        if high - low == 1:
            break
