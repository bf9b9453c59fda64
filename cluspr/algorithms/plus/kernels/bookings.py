"""The repair search's own books: every link and instance, with flows on explicit paths or rejected."""

from typing import NamedTuple

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper
from cluspr.algorithms.plus.kernels.resources import Resources, new_resources, take
from cluspr.algorithms.plus.kernels.state import Table, Terms, delay_cost, flow_table, table
from cluspr.algorithms.plus.problem import SLACK, Floats, Ints, Problem

# Far apart, so that admission comes first, then the budget, then delay.
REJECTION_COST = 1e8
GROWTH_COST = 1e5


class Bookings(NamedTuple):
    flows: Table  # `hops` is -1 for a flow that is not admitted
    stages: Table
    paths: Ints  # each flow's arcs, and in the second half of the row their saved copy
    arcs: Table  # the `twin` of a shared link's arc has the same `free_mbps`
    nodes: Table  # a node's arcs, and how many instances it runs
    resources: Resources
    left: Floats  # what a node has free once the walk being searched has taken its part
    pools: Table  # the slots for one type on one node
    slots: Table  # a slot with users is an instance
    kinds: Table  # what an instance and a Mbit/s cost; `opening` scales what the path search pays for a new instance
    legs: Table  # from node to node: the least delay, and at most the least toll
    labels: Table  # the path search's best way to each (stage, node)
    heap: Table
    journal: Ints
    meter: Table


def new_bookings(problem: Problem, terms: Terms, budget: int, may_grow: bool) -> Bookings:
    """Bookings with nothing admitted."""
    substrate, node_count = problem.substrate, len(problem.substrate.nodes)
    flows = flow_table(problem, terms, "hops saved_hops")
    flows["hops"], flows["miss_cost"][problem.strict] = -1, np.inf
    stages = table(len(problem.stage_kind), "flow kind slot saved", "")
    stages["flow"], stages["kind"], stages["slot"] = problem.stage_flow, problem.stage_kind, -1

    tail, head, delay_ms, capacity_mbps = substrate.arcs
    arcs = table(len(tail), "head twin", "delay_ms free_mbps toll")
    arcs["head"], arcs["delay_ms"], arcs["free_mbps"] = head, delay_ms, np.minimum(capacity_mbps, 1e12)
    arcs["twin"] = substrate.twin
    nodes = table(node_count, "first end instances", "")
    nodes["first"], nodes["end"] = (np.searchsorted(tail, np.arange(node_count), side) for side in ("left", "right"))

    # Of any two instances on a node one is more than half full, or they could be one.
    most = np.zeros((len(substrate.kinds), node_count), np.int64)
    fitting = ((substrate.room[None] + SLACK) / np.maximum(substrate.size[:, None], 1e-18)).min(axis=2)
    most[:, : substrate.host_count] = np.minimum(fitting, 2 * problem.minimum[:, None])
    pools = table(most.size, "first end", "")
    pools["end"] = np.cumsum(most)
    pools["first"] = pools["end"] - most.ravel()
    slots = table(int(most.sum()), "kind node users", "free_mbps")
    slots["kind"], slots["node"] = np.divmod(np.repeat(np.arange(most.size), most.ravel()), node_count)
    slots["free_mbps"] = substrate.unit_mbps[slots["kind"]]
    kinds = table(len(substrate.kinds), "", "price price_per_mbps opening")
    kinds["opening"] = 1
    legs = table((node_count, node_count), "", "delay_ms toll")
    legs["delay_ms"] = substrate.delay_ms

    layers = int(problem.length.max()) + 1
    longest_path = min(layers * node_count, max(256, 2_000_000 // len(flows)))
    meter = table(
        1,
        "work move touched search instances budget may_grow rejected longest_path grows_with_load",
        "cost haste least_forcing server_price server_opening",
    )
    meter["budget"], meter["may_grow"], meter["rejected"] = budget, may_grow, len(flows)
    meter["longest_path"], meter["grows_with_load"] = longest_path, substrate.per_mbps.any()
    return Bookings(
        flows,
        stages,
        np.zeros((len(flows), 2 * longest_path), np.int64),
        arcs,
        nodes,
        new_resources(substrate),
        np.zeros(len(substrate.resources)),
        pools,
        slots,
        kinds,
        legs,
        table(layers * node_count, "seen done previous via served", "key paid delay_ms"),
        table(layers * (len(arcs) + node_count) + 2, "label", "key"),
        np.zeros(len(flows), np.int64),
        meter,
    )


@helper
def book(bookings: Bookings, number: int, sign: int) -> None:
    """Take (+1) or give back (-1) what a flow's path and slots need. Instances open and close with their users."""
    flow, meter = bookings.flows[number], bookings.meter[0]
    delay_ms = toll = 0.0
    for hop in range(flow.hops):
        arc = bookings.arcs[bookings.paths[number, hop]]
        arc.free_mbps -= sign * flow.rate_mbps
        if arc.twin >= 0:
            bookings.arcs[arc.twin].free_mbps = arc.free_mbps
        delay_ms, toll = delay_ms + arc.delay_ms, toll + arc.toll
    for position in range(flow.first, flow.end):
        slot = bookings.slots[bookings.stages[position].slot]
        slot.free_mbps -= sign * flow.rate_mbps
        slot.users += sign
        opened, kind = sign * (slot.users == (sign > 0)), bookings.kinds[slot.kind]
        take(bookings.resources, slot.node, slot.kind, opened, sign * flow.rate_mbps)
        toll += kind.price_per_mbps
        if opened:
            node = bookings.nodes[slot.node]
            node.instances, meter.instances = node.instances + sign, meter.instances + sign
            meter.cost += sign * (kind.price + meter.server_price * (node.instances == (sign > 0)))
    flow.delay_ms = delay_ms
    meter.cost += sign * (delay_cost(flow, delay_ms) + flow.rate_mbps * toll)
    meter.rejected -= sign
    meter.work += flow.hops + 10


@helper
def withdraw(bookings: Bookings, number: int) -> None:
    """Leave a flow rejected, and note in the journal what it had."""
    flow, meter = bookings.flows[number], bookings.meter[0]
    if flow.noted != meter.move:
        flow.noted, flow.saved_hops = meter.move, flow.hops
        bookings.journal[meter.touched] = number
        meter.touched += 1
        for hop in range(flow.hops):
            bookings.paths[number, bookings.meter[0].longest_path + hop] = bookings.paths[number, hop]
        for position in range(flow.first, flow.end):
            bookings.stages[position].saved = bookings.stages[position].slot
    if flow.hops >= 0:
        book(bookings, number, any_int(-1))
        flow.hops = -1


@helper
def restore(bookings: Bookings) -> None:
    """Give every flow in the journal what it had."""
    for entry in range(bookings.meter[0].touched):
        number = bookings.journal[entry]
        flow = bookings.flows[number]
        withdraw(bookings, number)
        flow.hops = flow.saved_hops
        for hop in range(flow.hops):
            bookings.paths[number, hop] = bookings.paths[number, bookings.meter[0].longest_path + hop]
        for position in range(flow.first, flow.end):
            bookings.stages[position].slot = bookings.stages[position].saved
        if flow.hops >= 0:
            book(bookings, number, any_int(1))


@helper
def total(bookings: Bookings) -> float:
    meter = bookings.meter[0]
    beyond = meter.instances - meter.budget if meter.instances > meter.budget else 0
    return meter.cost + REJECTION_COST * meter.rejected + GROWTH_COST * beyond
