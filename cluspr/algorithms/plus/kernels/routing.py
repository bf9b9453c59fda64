"""The cheapest route for one flow at the present prices: dynamic programming, then branch and bound."""

import math
from typing import Any

from cluspr.algorithms.common.compiled import helper
from cluspr.algorithms.plus.kernels.state import State, delay_cost, lay, lift, surcharge

# The bounds are tight, so the search nearly always ends long before this.
_MOST_VISITS = 200
_GAIN = 1e-9


@helper
def reroute(state: State, number: int, markup: float) -> None:
    lift(state, number)
    route(state, number, markup)
    lay(state, number)


@helper
def route(state: State, number: int, markup: float) -> None:
    """Point a lifted flow's stages at the bins that cost least, with overload priced `markup` times."""
    flow, meter, legs, steps, options = state.flows[number], state.meter[0], state.legs, state.steps, state.options
    length = flow.end - flow.first
    if length == 0:
        return
    best = _patch(state, flow, markup) - _GAIN

    # Keep the bins that could be part of a cheaper route, the cheapest on each node.
    all_cheapest = 0.0
    for depth in range(length):
        step, kind = steps[depth], state.stages[flow.first + depth].kind
        step.size, step.cheapest = 0, math.inf
        meter.work += state.kinds[kind].open
        for entry in range(state.kinds[kind].open):
            held = state.bins[state.open_bins[kind, entry]]
            floor = delay_cost(flow, legs[flow.src, held.node].delay_ms + legs[flow.dst, held.node].delay_ms)
            if floor + all_cheapest >= best:
                continue
            price = markup * surcharge(held, flow.rate_mbps, meter.stiffness)
            if step.size and options[depth, step.size - 1].node == held.node:
                if options[depth, step.size - 1].price <= price:
                    continue
                step.size -= 1
            option = options[depth, step.size]
            option.bin, option.node, option.price = state.open_bins[kind, entry], held.node, price
            option.floor = floor + price
            step.size += 1
            if price < step.cheapest:
                step.cheapest = price
        all_cheapest += step.cheapest
        if step.size == 0:
            return

    # From each candidate onward: the least cost if there were no delay bound, and the least delay.
    end = options[length, 0]
    end.node, end.price, end.onward, end.quickest_ms = flow.dst, 0.0, 0.0, 0.0
    steps[length].size = 1
    for back in range(length):
        depth = length - 1 - back
        step, kept = steps[depth], 0
        for entry in range(step.size):
            found = options[depth, entry]
            if found.floor + all_cheapest - step.cheapest >= best:
                continue
            onward = quickest_ms = math.inf
            for other in range(steps[depth + 1].size):
                ahead = options[depth + 1, other]
                leg = legs[found.node, ahead.node]
                cost = flow.per_ms * leg.delay_ms + flow.rate_mbps * leg.toll + ahead.onward
                delay_ms = leg.delay_ms + ahead.quickest_ms
                onward = cost if cost < onward else onward
                quickest_ms = delay_ms if delay_ms < quickest_ms else quickest_ms
            option = options[depth, kept]
            option.bin, option.node, option.price = found.bin, found.node, found.price
            option.onward, option.quickest_ms = onward + found.price, quickest_ms
            kept += 1
        meter.work += step.size + kept * steps[depth + 1].size // 2
        step.size = kept

    # Depth first, always into the candidate with the lowest bound.
    depth, entering = 0, True
    steps[0].node, steps[0].paid, steps[0].delay_ms = flow.src, 0.0, 0.0
    for _ in range(_MOST_VISITS + length):
        step, lowest, pick = steps[depth], best, -1
        meter.work += step.size + 4
        for entry in range(step.size):
            option = options[depth, entry]
            if entering:
                leg = legs[step.node, option.node]
                delay_ms = step.delay_ms + leg.delay_ms + option.quickest_ms
                option.bound = delay_cost(flow, delay_ms) - flow.per_ms * option.quickest_ms
                option.bound += step.paid + flow.rate_mbps * leg.toll + option.onward
            if option.bound < lowest:
                lowest, pick = option.bound, entry
        entering = False
        if pick < 0:
            if depth == 0:
                return
            depth -= 1
            continue
        option = options[depth, pick]
        option.bound, step.bin = math.inf, option.bin
        if depth == length - 1:
            best = lowest - _GAIN
            for position in range(length):
                state.stages[flow.first + position].bin = steps[position].bin
        else:
            leg, deeper = legs[step.node, option.node], steps[depth + 1]
            deeper.node, deeper.delay_ms = option.node, step.delay_ms + leg.delay_ms
            deeper.paid = step.paid + flow.rate_mbps * leg.toll + option.price
            depth, entering = depth + 1, True


@helper
def _patch(state: State, flow: Any, markup: float) -> float:
    """Move each stage whose bin has closed to the best open one, and return the cost of the route."""
    legs, stiffness = state.legs, state.meter[0].stiffness
    here, delay_ms, paid = flow.src, 0.0, 0.0
    for position in range(flow.first, flow.end):
        stage = state.stages[position]
        if state.bins[stage.bin].count == 0:
            ahead = flow.dst if position + 1 == flow.end else state.bins[state.stages[position + 1].bin].node
            lowest = math.inf
            state.meter[0].work += state.kinds[stage.kind].open
            for entry in range(state.kinds[stage.kind].open):
                held = state.bins[state.open_bins[stage.kind, entry]]
                cost = flow.per_ms * (legs[here, held.node].delay_ms + legs[ahead, held.node].delay_ms)
                cost += markup * surcharge(held, flow.rate_mbps, stiffness)
                if cost < lowest:
                    lowest, stage.bin = cost, state.open_bins[stage.kind, entry]
        held = state.bins[stage.bin]
        leg = legs[here, held.node]
        paid += markup * surcharge(held, flow.rate_mbps, stiffness) + flow.rate_mbps * leg.toll
        here, delay_ms = held.node, delay_ms + leg.delay_ms
    leg = legs[here, flow.dst]
    return delay_cost(flow, delay_ms + leg.delay_ms) + paid + flow.rate_mbps * leg.toll
