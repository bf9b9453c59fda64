"""The repair search's own books: every link and instance, with flows on explicit paths or rejected."""

from typing import NamedTuple

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper
from cluspr.algorithms.plus.kernels.state import Table, Terms, delay_cost, flow_table, table
from cluspr.algorithms.plus.problem import SLACK, Floats, Ints, Problem

# Far apart, so that admission comes first, then the budget, then delay.
REJECTION_COST = 1e8
GROWTH_COST = 1e5


class Ledger(NamedTuple):
    flows: Table  # `hops` is -1 for a flow that is not admitted
    stages: Table
    paths: Ints  # each flow's arcs, and in the second half of the row their saved copy
    arcs: Table
    nodes: Table  # a node's arcs, and its free cores and memory
    pools: Table  # the slots for one type on one node
    slots: Table  # a slot with users is an instance
    kinds: Table
    delay_ms: Floats
    labels: Table  # the path search's best way to each (stage, node)
    heap: Table
    journal: Ints
    meter: Table


def new_ledger(problem: Problem, terms: Terms, budget: int, may_grow: bool) -> Ledger:
    """A ledger with nothing admitted."""
    sites, node_count = problem.sites, len(problem.sites.nodes)
    flows = flow_table(problem, terms)
    flows["hops"] = -1
    stages = table(len(problem.stage_kind), "flow kind slot saved", "")
    stages["flow"], stages["kind"], stages["slot"] = problem.stage_flow, problem.stage_kind, -1

    tail, head, delay_ms, capacity_mbps = sites.arcs
    arcs = table(len(tail), "head", "delay_ms free_mbps toll")
    arcs["head"], arcs["delay_ms"], arcs["free_mbps"] = head, delay_ms, np.minimum(capacity_mbps, 1e12)
    nodes = table(node_count, "first end", "cores memory_gb")
    nodes["first"], nodes["end"] = (np.searchsorted(tail, np.arange(node_count), side) for side in ("left", "right"))
    nodes["cores"][: sites.host_count], nodes["memory_gb"][: sites.host_count] = sites.room.T

    # Of any two instances one is more than half full, or they could be one.
    most = np.zeros((len(sites.kinds), node_count), np.int64)
    fitting = ((sites.room[None] + SLACK) / np.maximum(sites.size[:, None], 1e-18)).min(axis=2)
    most[:, : sites.host_count] = np.minimum(fitting, 2 * problem.minimum[:, None])
    pools = table(most.size, "first end", "")
    pools["end"] = np.cumsum(most)
    pools["first"] = pools["end"] - most.ravel()
    slots = table(int(most.sum()), "kind node users", "free_mbps")
    slots["kind"], slots["node"] = np.divmod(np.repeat(np.arange(most.size), most.ravel()), node_count)
    slots["free_mbps"] = sites.unit_mbps[slots["kind"]]
    kinds = table(len(sites.kinds), "", "cores memory_gb")
    kinds["cores"], kinds["memory_gb"] = sites.size.T

    layers = int(problem.length.max()) + 1
    longest_path = min(layers * node_count, max(256, 2_000_000 // len(flows)))
    meter = table(1, "work move touched search instances budget may_grow rejected longest_path", "cost")
    meter["budget"], meter["may_grow"], meter["rejected"] = budget, may_grow, len(flows)
    meter["longest_path"] = longest_path
    return Ledger(
        flows,
        stages,
        np.zeros((len(flows), 2 * longest_path), np.int64),
        arcs,
        nodes,
        pools,
        slots,
        kinds,
        sites.delay_ms,
        table(layers * node_count, "seen done previous via served", "key paid delay_ms"),
        table(layers * (len(arcs) + node_count) + 2, "label", "key"),
        np.zeros(len(flows), np.int64),
        meter,
    )


@helper
def book(ledger: Ledger, number: int, sign: int) -> None:
    """Take (+1) or give back (-1) what a flow's path and slots need. Instances open and close with their users."""
    flow, meter = ledger.flows[number], ledger.meter[0]
    delay_ms = toll = 0.0
    for hop in range(flow.hops):
        arc = ledger.arcs[ledger.paths[number, hop]]
        arc.free_mbps -= sign * flow.rate_mbps
        delay_ms, toll = delay_ms + arc.delay_ms, toll + arc.toll
    for position in range(flow.first, flow.end):
        slot = ledger.slots[ledger.stages[position].slot]
        slot.free_mbps -= sign * flow.rate_mbps
        slot.users += sign
        if slot.users == (sign > 0):
            node, kind = ledger.nodes[slot.node], ledger.kinds[slot.kind]
            node.cores, node.memory_gb = node.cores - sign * kind.cores, node.memory_gb - sign * kind.memory_gb
            meter.instances += sign
    flow.delay_ms = delay_ms
    meter.cost += sign * (delay_cost(flow, delay_ms) + flow.rate_mbps * toll)
    meter.rejected -= sign
    meter.work += flow.hops + 10


@helper
def withdraw(ledger: Ledger, number: int) -> None:
    """Leave a flow rejected, and note in the journal what it had."""
    flow, meter = ledger.flows[number], ledger.meter[0]
    if flow.noted != meter.move:
        flow.noted, flow.saved_hops = meter.move, flow.hops
        ledger.journal[meter.touched] = number
        meter.touched += 1
        for hop in range(flow.hops):
            ledger.paths[number, ledger.meter[0].longest_path + hop] = ledger.paths[number, hop]
        for position in range(flow.first, flow.end):
            ledger.stages[position].saved = ledger.stages[position].slot
    if flow.hops >= 0:
        book(ledger, number, any_int(-1))
        flow.hops = -1


@helper
def restore(ledger: Ledger) -> None:
    """Give every flow in the journal what it had."""
    for entry in range(ledger.meter[0].touched):
        number = ledger.journal[entry]
        flow = ledger.flows[number]
        withdraw(ledger, number)
        flow.hops = flow.saved_hops
        for hop in range(flow.hops):
            ledger.paths[number, hop] = ledger.paths[number, ledger.meter[0].longest_path + hop]
        for position in range(flow.first, flow.end):
            ledger.stages[position].slot = ledger.stages[position].saved
        if flow.hops >= 0:
            book(ledger, number, any_int(1))


@helper
def total(ledger: Ledger) -> float:
    meter = ledger.meter[0]
    beyond = meter.instances - meter.budget if meter.instances > meter.budget else 0
    return meter.cost + REJECTION_COST * meter.rejected + GROWTH_COST * beyond
