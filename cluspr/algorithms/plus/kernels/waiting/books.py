"""Turns an allocation into the books of the search that counts waiting, and back."""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from cluspr.algorithms.plus.kernels.resources import new_resources
from cluspr.algorithms.plus.kernels.state import Table, Terms, flow_table, table
from cluspr.algorithms.plus.kernels.waiting.queues import PRIORITIES, Queues
from cluspr.algorithms.plus.problem import Floats, Ints, Problem, Substrate
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import priorities_of
from cluspr.queueing import FRAME_BYTES

FRAME_KBIT = FRAME_BYTES * 8 / 1000
_PATIENCE_MS, _PATIENCE_FRAMES = 105.0, 90


def patience_ms(problem: Problem) -> float:
    """The longest mean wait that the search tolerates, even for a late flow. It is longer where NFs are slow."""
    slowest_mbps = problem.substrate.unit_mbps[problem.stage_kind].min(initial=np.inf)
    return max(_PATIENCE_MS, _PATIENCE_FRAMES * FRAME_KBIT / float(slowest_mbps))


def new_queues(problem: Problem, plan: Allocation, terms: Terms, by_percentile: bool) -> Queues:
    """The books of a plan that admits all the problem's flows, and fills nothing beyond `FULLEST`."""
    substrate, hosts = problem.substrate, problem.substrate.host_count
    running = sorted(plan.instances.values(), key=lambda instance: substrate.kind_index[instance.type])
    instances = table(len(running), "kind node head noted saved_node", "capacity_mbps service_ms load_mbps saved_mbps")
    instances["kind"] = [substrate.kind_index[instance.type] for instance in running]
    instances["node"] = [substrate.index[instance.node] for instance in running]
    instances["capacity_mbps"] = substrate.unit_mbps[instances["kind"]]
    instances["service_ms"] = FRAME_KBIT / instances["capacity_mbps"]
    kinds = table(len(substrate.kinds), "first end", "")
    kinds["first"], kinds["end"] = (np.searchsorted(instances["kind"], range(len(kinds)), s) for s in ("left", "right"))

    numbers = {instance.id: number for number, instance in enumerate(running)}
    routes = [plan.routes[flow.id] for flow in problem.flows]
    stages = table(
        len(problem.stage_kind), "flow kind instance priority next previous noted saved_instance saved_priority", ""
    )
    stages["flow"], stages["kind"] = problem.stage_flow, problem.stage_kind
    stages["instance"] = [numbers[name] for route in routes for name in route.instances]
    stages["priority"] = [priority for route in routes for priority in priorities_of(route)]
    if not stages["priority"].any():
        # A first guess: the less a flow can wait, the earlier it is served.
        spare_ms = np.array(
            [flow.max_delay_ms - route.delay_ms for flow, route in zip(problem.flows, routes, strict=True)]
        )
        ranks = (
            np.where(spare_ms > 0, spare_ms / np.maximum(problem.length, 1), np.inf).argsort(kind="stable").argsort()
        )
        stages["priority"] = (ranks * PRIORITIES // len(ranks))[problem.stage_flow]
    _link_stages(stages, instances)
    classes = table((len(instances), PRIORITIES), "", "load_mbps wait_ms variance saved_wait_ms saved_variance")
    np.add.at(classes["load_mbps"], (stages["instance"], stages["priority"]), problem.stage_mbps)
    instances["load_mbps"] = classes["load_mbps"].sum(axis=1)
    resources = new_resources(substrate)
    held = substrate.size[instances["kind"]] + instances["load_mbps"][:, None] * substrate.per_mbps[instances["kind"]]
    np.subtract.at(resources.free, instances["node"], held)

    flows = flow_table(
        problem, terms, "is_hopeful", "path_wait_ms path_variance new_cost saved_delay_ms saved_wait_ms saved_variance"
    )
    flows["is_hopeful"] = problem.quickest_ms < problem.limit_ms
    legs, paths, arcs = _paths(problem, plan)
    meter = table(
        1,
        "work move stages instances legs flows by_percentile",
        "cost path_credit softness per_patience_ms rerouting server_price",
    )
    meter["by_percentile"], meter["softness"] = by_percentile, 0.1
    meter["per_patience_ms"] = 1 / patience_ms(problem)
    return Queues(
        flows,
        stages,
        instances,
        classes,
        kinds,
        legs,
        paths,
        arcs,
        np.stack([_last_arcs(substrate, arcs["delay_ms"])] * 2),
        np.ascontiguousarray(substrate.delay_ms),
        np.ascontiguousarray(np.argsort(substrate.delay_ms[:hosts, :hosts], axis=1, kind="stable")),
        np.bincount(instances["node"], minlength=len(substrate.nodes)),
        resources,
        table(len(legs) + len(instances), "stage instance leg flow", ""),
        meter,
    )


def spare_full_links(problem: Problem, queues: Queues, random: np.random.Generator) -> None:
    """Offer paths round the links whose queues cost something, and have the search try them that much more often."""
    arcs, meter = queues.arcs, queues.meter
    books = arcs[arcs["queue"]]
    share = (books["weight"] * books["wait_ms"]).sum() / max(meter["cost"][0], 1e-9)
    meter["rerouting"] = 0.2 if share > 0.002 or arcs["price"].any() else 0.0
    if meter["rerouting"][0]:
        # Flows differ in what a millisecond is worth to them, so each round takes another value.
        per_ms = float(np.median(queues.flows["per_ms"])) * 100 ** random.random()
        prices = per_ms * (arcs["delay_ms"] + books["wait_ms"]) + problem.rate_mbps.mean() * (
            books["toll"] + arcs["price"]
        )
        queues.last_arcs[1] = _last_arcs(problem.substrate, prices)


def to_plan(problem: Problem, queues: Queues) -> Allocation:
    """Idle instances stay. A strict flow whose path is too long is left out."""
    substrate = problem.substrate
    plan = Allocation(substrate.network, substrate.kinds)
    names = [
        plan.open(substrate.kinds[one["kind"]].name, substrate.nodes[one["node"]].id).id for one in queues.instances
    ]
    heads = [substrate.nodes[head].id for head in substrate.arcs[1].tolist()]
    legs = [row[:hops][::-1] for row, hops in zip(queues.paths.tolist(), queues.legs["hops"].tolist(), strict=True)]
    instances, priorities = queues.stages["instance"].tolist(), _ranks(queues.stages)
    for number, (flow, (first, end)) in enumerate(zip(problem.flows, pairwise(problem.first.tolist()), strict=True)):
        path = [flow.src, *(heads[arc] for leg in legs[first + number : end + number + 1] for arc in leg)]
        with suppress(CapacityError):
            plan.admit(flow, [names[one] for one in instances[first:end]], path, priorities[first:end])
    return plan


def _ranks(stages: Table) -> list[int]:
    """The same order at each instance, numbered from 0 without gaps."""
    used = np.zeros((stages["instance"].max(initial=0) + 1, PRIORITIES), bool)
    used[stages["instance"], stages["priority"]] = True
    return list((used.cumsum(axis=1) - 1)[stages["instance"], stages["priority"]].tolist())


def _link_stages(stages: Table, instances: Table) -> None:
    heads, following = [-1] * len(instances), []
    for position, number in enumerate(stages["instance"].tolist()):
        following.append(heads[number])
        heads[number] = position
    instances["head"], stages["next"], stages["previous"] = heads, following, -1
    linked = np.flatnonzero(stages["next"] >= 0)
    stages["previous"][stages["next"][linked]] = linked


def _paths(problem: Problem, plan: Allocation) -> tuple[Table, Ints, Table]:
    """The legs, their arcs from last to first, and the arcs with their loads."""
    substrate = problem.substrate
    tail, head, delay_ms, capacity_mbps = substrate.arcs
    numbers = {
        (substrate.nodes[a].id, substrate.nodes[b].id): n for n, (a, b) in enumerate(zip(tail, head, strict=True))
    }
    rows = []
    for flow in problem.flows:
        route, cuts = plan.routes[flow.id], [0]
        for name in route.instances:
            cuts.append(route.path.index(plan.instances[name].node, cuts[-1]))
        crossed = [numbers[hop] for hop in pairwise(route.path)]
        rows += [crossed[start:stop][::-1] for start, stop in pairwise([*cuts, len(crossed)])]
    legs = table(
        len(rows),
        "flow noted hops new_hops start stop",
        "delay_ms wait_ms variance toll new_delay_ms new_wait_ms new_variance new_toll",
    )
    legs["flow"], legs["hops"] = np.repeat(np.arange(len(problem.flows)), problem.length + 1), list(map(len, rows))
    paths = np.zeros((len(rows), 2 * (2 * legs["hops"].max() + 4)), np.int64)
    crossed_at = np.arange(paths.shape[1]) < legs["hops"][:, None]
    paths[crossed_at] = [arc for row in rows for arc in row]

    arcs = table(
        len(tail), "tail queue", "delay_ms capacity_mbps service_ms load_mbps wait_ms variance weight toll price"
    )
    arcs["tail"], arcs["queue"] = tail, np.maximum(np.arange(len(arcs)), substrate.twin)
    arcs["delay_ms"], arcs["capacity_mbps"] = delay_ms, np.minimum(capacity_mbps, 1e12)
    arcs["service_ms"] = FRAME_KBIT / arcs["capacity_mbps"]
    rates_mbps = np.repeat(problem.rate_mbps[legs["flow"]], legs["hops"])
    arcs["load_mbps"] = np.bincount(arcs["queue"][paths[crossed_at]], rates_mbps, len(arcs))
    return legs, paths, arcs


def _last_arcs(substrate: Substrate, arc_prices: Floats) -> Ints:
    """The last arc of the cheapest path from each node to each other, and -1 where there is none."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    size, ends = len(substrate.nodes), tuple(np.array(substrate.arcs[:2], np.int32))
    _, previous = dijkstra(csr_array((arc_prices, ends), shape=(size, size)), return_predecessors=True)
    # The last row is for the pairs that have no node before the end.
    numbers = np.full((size + 1, size), -1)
    numbers[ends] = np.arange(len(arc_prices))
    return np.ascontiguousarray(numbers[np.maximum(previous, -1), np.arange(size)])
