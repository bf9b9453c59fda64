"""The state that the annealers share, and the compiled steps that change it or take a change back.

A bin holds load. While placing, it is all the instances of one type on one node. While packing, it
is one instance. Bins may be overloaded at a price, which is what lets a nearly full network move.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from cluspr.algorithms.common.compiled import helper
from cluspr.algorithms.plus.problem import SLACK, Ints, Problem

Table = NDArray[Any]

# With delay at its full weight, this is in units of one flow's normalised delay.
MISS_COST = 24.0
STRETCH_LIMIT = 5.0
# What a missed flow pays for each unit of normalised delay beyond the stretch limit, and at most.
STRETCH_SLOPE = 24.0
STRETCH_CAP = 4 * MISS_COST
# What any flow pays for passing the ceiling on stretch. Far beyond, it pays twice as much.
CEILING_COST = 4 * MISS_COST
# A strict flow that is late is not admitted, which is worse than a miss.
STRICT_MISS_COST = 3 * MISS_COST


class Terms(NamedTuple):
    """What a search minimises besides misses."""

    delay_weight: float
    stretch_limit: float
    stretch_ceiling: float = math.inf


def table(shape: int | tuple[int, int], whole: str, real: str) -> Table:
    """A zeroed array of records with these integer and floating fields."""
    fields = [(name, "f8") for name in real.split()] + [(name, "i8") for name in whole.split()]
    return np.zeros(shape, np.dtype(fields, align=True))


class State(NamedTuple):
    flows: Table
    stages: Table  # `next` and `previous` link the stages in one bin
    bins: Table
    kinds: Table  # an NF type's stages are `by_kind[first:end]`, and its bins in use `open_bins[kind, :open]`
    by_kind: Ints
    open_bins: Ints
    legs: Table  # from node to node: the delay, and the toll on each Mbit/s for crowded links
    options: Table  # the router's candidates for each stage
    steps: Table  # the router's stack
    journal: Ints  # the flows touched by the move being tried
    suspects: Ints  # the bins that were overloaded at the packer's last look
    meter: Table  # one record of totals and settings


def flow_table(problem: Problem, terms: Terms, whole: str = "", real: str = "") -> Table:
    """The fields that all searches need, and these more."""
    flows = table(
        len(problem.flows),
        f"{whole} src dst first end noted",
        f"rate_mbps per_ms limit_ms knee_ms ceiling_ms miss_cost delay_ms cost {real}",
    )
    flows["src"], flows["dst"] = problem.src, problem.dst
    flows["first"], flows["end"] = problem.first[:-1], problem.first[1:]
    flows["rate_mbps"], flows["limit_ms"] = problem.rate_mbps, problem.limit_ms
    flows["per_ms"] = terms.delay_weight * problem.per_ms
    flows["knee_ms"] = terms.stretch_limit / problem.per_ms
    flows["ceiling_ms"] = problem.stretched_ms(terms.stretch_ceiling) if terms.stretch_ceiling < math.inf else math.inf
    flows["miss_cost"] = np.where(problem.strict, STRICT_MISS_COST, MISS_COST)
    return flows


def new_state(
    problem: Problem, terms: Terms, bin_kind: Ints, bin_node: Ints, bin_count: Ints, stage_bin: Ints
) -> State:
    """A state with these bins, sorted by type and then node. Kernels begin with `settle`."""
    substrate, flows = problem.substrate, flow_table(problem, terms)
    stages = table(len(stage_bin), "flow kind bin saved best next previous", "")
    stages["flow"], stages["kind"], stages["bin"] = problem.stage_flow, problem.stage_kind, stage_bin

    bins = table(len(bin_kind), "kind node count anchor head", "excess_mbps reserve_mbps weight closing")
    bins["kind"], bins["node"], bins["count"] = bin_kind, bin_node, bin_count

    kinds = table(len(substrate.kinds), "first end open", "unit_mbps")
    stage_counts = np.bincount(problem.stage_kind, minlength=len(kinds))
    kinds["end"] = np.cumsum(stage_counts)
    kinds["first"], kinds["unit_mbps"] = kinds["end"] - stage_counts, substrate.unit_mbps

    legs = table((len(substrate.nodes), len(substrate.nodes)), "", "delay_ms toll")
    legs["delay_ms"] = substrate.delay_ms
    longest = int(problem.length.max()) + 1
    return State(
        flows,
        stages,
        bins,
        kinds,
        np.argsort(problem.stage_kind, kind="stable"),
        np.zeros((len(kinds), np.bincount(bin_kind).max()), np.int64),
        legs,
        table((longest, substrate.host_count), "bin node", "price floor onward quickest_ms bound"),
        table(longest, "size bin node", "cheapest paid delay_ms"),
        np.zeros(len(flows), np.int64),
        np.zeros(len(bins), np.int64),
        table(1, "work move touched", "cost penalty stiffness opening best"),
    )


@helper
def delay_cost(flow: Any, delay_ms: float) -> float:
    cost = flow.per_ms * delay_ms
    if delay_ms > flow.limit_ms:
        cost += flow.miss_cost
        if delay_ms > flow.knee_ms:
            extra = STRETCH_SLOPE * flow.per_ms * (delay_ms - flow.knee_ms)
            cost += extra if extra < STRETCH_CAP else STRETCH_CAP
    return cost + ceiling_cost(flow, delay_ms) if delay_ms > flow.ceiling_ms else cost


@helper
def ceiling_cost(flow: Any, delay_ms: float) -> float:
    """For a delay that is beyond the flow's ceiling."""
    return CEILING_COST * (2 - flow.ceiling_ms / delay_ms)


@helper
def surcharge(held: Any, added_mbps: float, stiffness: float) -> float:
    """How the overload penalty of a bin changes with its load."""
    before = held.excess_mbps if held.excess_mbps > SLACK else 0.0
    after = held.excess_mbps + added_mbps
    after = after if after > SLACK else 0.0
    return (after - before) * (held.weight + stiffness * (after + before))


@helper
def lift(state: State, number: int) -> None:
    """Take a flow out of its bins, and note in the journal where it was."""
    flow, meter = state.flows[number], state.meter[0]
    fresh = flow.noted != meter.move
    if fresh:
        flow.noted = meter.move
        state.journal[meter.touched] = number
        meter.touched += 1
    meter.cost -= flow.cost
    for position in range(flow.first, flow.end):
        stage = state.stages[position]
        held = state.bins[stage.bin]
        if fresh:
            stage.saved = stage.bin
        meter.penalty += surcharge(held, -flow.rate_mbps, meter.stiffness)
        held.excess_mbps -= flow.rate_mbps
        if stage.previous < 0:
            held.head = stage.next
        else:
            state.stages[stage.previous].next = stage.next
        if stage.next >= 0:
            state.stages[stage.next].previous = stage.previous


@helper
def lay(state: State, number: int) -> None:
    """Put a lifted flow into the bins that its stages name."""
    flow, meter = state.flows[number], state.meter[0]
    here, delay_ms, toll = flow.src, 0.0, 0.0
    for position in range(flow.first, flow.end):
        stage = state.stages[position]
        held = state.bins[stage.bin]
        meter.penalty += surcharge(held, flow.rate_mbps, meter.stiffness)
        held.excess_mbps += flow.rate_mbps
        stage.previous, stage.next = -1, held.head
        if held.head >= 0:
            state.stages[held.head].previous = position
        held.head = position
        leg = state.legs[here, held.node]
        here, delay_ms, toll = held.node, delay_ms + leg.delay_ms, toll + leg.toll
    leg = state.legs[here, flow.dst]
    flow.delay_ms = delay_ms + leg.delay_ms
    flow.cost = delay_cost(flow, flow.delay_ms) + flow.rate_mbps * (toll + leg.toll)
    meter.cost += flow.cost
    meter.work += 8 * (flow.end - flow.first)


@helper
def undo(state: State) -> None:
    """Put every flow in the journal back."""
    for entry in range(state.meter[0].touched):
        number = state.journal[entry]
        flow = state.flows[number]
        moved = False
        for position in range(flow.first, flow.end):
            moved |= state.stages[position].bin != state.stages[position].saved
        if moved:
            lift(state, number)
            for position in range(flow.first, flow.end):
                state.stages[position].bin = state.stages[position].saved
            lay(state, number)


@helper
def settle(state: State) -> None:
    """Work out loads, lists and totals from the bins' counts and the stages' bins, dropping rounding drift."""
    state.meter[0].cost = state.meter[0].penalty = 0.0
    for number in range(len(state.kinds)):
        state.kinds[number].open = 0
    for number in range(len(state.bins)):
        held = state.bins[number]
        kind = state.kinds[held.kind]
        held.head, held.excess_mbps = -1, -held.count * kind.unit_mbps
        if held.count:
            held.excess_mbps += held.reserve_mbps
            state.open_bins[held.kind, kind.open] = number
            kind.open += 1
    for number in range(len(state.flows)):
        lay(state, number)


@register_jitable(_nrt=False)  # A helper would be compiled again for each constant that it is given.
def draw(limit: int) -> int:
    """A random whole number below `limit`."""
    return int(np.random.random() * limit)
