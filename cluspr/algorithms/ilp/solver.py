"""Section III: the exact plan, from HiGHS."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import highspy
import networkx as nx
import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.ilp.model import Model, Reach, Site, reaches
from cluspr.algorithms.paper.routing import Router
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, ClusprError
from cluspr.model import TOLERANCE, Flow

_OPTIMAL_WITHIN = 1e-6

Use = tuple[str, int]  # A flow and a stage of its chain.
Packing = dict[Site, list[list[Use]]]


@dataclass(frozen=True, slots=True)
class _Outcome:
    values: NDArray[np.int64]
    bound: float
    finished: bool


@dataclass(frozen=True, slots=True)
class _Candidate:
    objective: float
    allocation: Allocation


def ilp(flows: Sequence[Flow], allocation: Allocation, *, seed: int = 0, time_limit_s: float = 60) -> dict[str, Any]:
    """Minimise (2) + (3) - (1), admitting a flow only within its delay bound. Raises InputError if that is too large.

    Instances of one type on one node first pool their rate, which is much easier to solve. If the flows then pack
    into single instances, the plan is optimal. Sites where they do not are modelled in full, and it is solved again.
    """
    deadline = time.monotonic() + options.number("time_limit_s", time_limit_s, 0)
    usable = reaches(servable(flows, allocation), allocation)
    by_id = {reach.flow.id: reach.flow for reach in usable}
    best = _Candidate(0.0, Allocation(allocation.network, allocation.nf_types.values()))
    bound, itemised = -float(len(usable)), set[Site]()
    while True:
        model = Model(usable, allocation, itemised)
        outcome = _solve(model, seed, deadline - time.monotonic())
        bound = max(bound, outcome.bound)
        packing = _pack(model, outcome.values, by_id, allocation)
        candidate = _realise(model, outcome.values, packing, by_id, allocation)
        best = min(best, candidate, key=lambda found: found.objective)
        overfull = {site for site, bins in packing.items() if len(bins) > outcome.values[model.running[site]]}
        if not outcome.finished or best.objective <= bound + _OPTIMAL_WITHIN or overfull <= itemised:
            break
        itemised |= overfull

    optimal = best.objective <= bound + 2 * _OPTIMAL_WITHIN
    for instance in best.allocation.instances.values():
        allocation.open(instance.type, instance.node, instance.id)
    for reach in usable:
        if route := best.allocation.routes.get(reach.flow.id):
            allocation.admit(reach.flow, route.instances, route.path)
        else:
            allocation.reject(reach.flow, _reason(reach, allocation, optimal))
    return {
        "status": "optimal" if optimal else "time limit",
        "objective": best.objective,
        "bound": min(bound, best.objective),
        "gap": 0.0 if optimal else (best.objective - bound) / max(abs(best.objective), abs(bound)),
        "variables": len(model.costs),
    }


def _solve(model: Model, seed: int, time_limit_s: float) -> _Outcome:
    size = len(model.costs)
    values = np.zeros(size, dtype=np.int64)  # Admitting nothing is always feasible.
    if not size or time_limit_s <= 0:
        return _Outcome(values, -math.inf, finished=False)
    solver = highspy.Highs()
    for option, value in (
        ("output_flag", False),
        ("time_limit", float(time_limit_s)),
        ("random_seed", seed % 2**31),
        ("mip_rel_gap", 0.0),
        ("mip_abs_gap", _OPTIMAL_WITHIN),
        ("mip_feasibility_tolerance", 1e-8),
    ):
        solver.setOptionValue(option, value)
    columns = np.arange(size, dtype=np.int32)
    solver.addVars(size, np.zeros(size), np.array(model.uppers, dtype=float))
    solver.changeColsCost(size, columns, np.array(model.costs, dtype=float))
    solver.changeColsIntegrality(size, columns, np.ones(size, dtype=np.uint8))
    if model.rows:
        rows, lowers, uppers = zip(*model.rows, strict=True)
        starts = np.cumsum([0, *map(len, rows[:-1])], dtype=np.int32)
        indexes, factors = np.array([term for terms in rows for term in terms], dtype=float).T
        lower, upper = np.array([lowers, uppers], dtype=float)
        added = solver.addRows(len(rows), lower, upper, len(factors), starts, indexes.astype(np.int32), factors.copy())
        if added == highspy.HighsStatus.kError:
            raise ClusprError("HiGHS refused the ILP: a rate, delay or capacity is too large for it")
    solver.HandleKeyboardInterrupt = threading.current_thread() is threading.main_thread()
    solver.solve()
    status, info = solver.getModelStatus(), solver.getInfo()
    if status == highspy.HighsModelStatus.kInterrupt:
        raise KeyboardInterrupt
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
        raise ClusprError(f"HiGHS could not solve the ILP: {solver.modelStatusToString(status)}")
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        values = np.rint(solver.getSolution().col_value).astype(np.int64)
    return _Outcome(values, info.mip_dual_bound, status == highspy.HighsModelStatus.kOptimal)


def _pack(model: Model, values: NDArray[np.int64], flows: Mapping[str, Flow], allocation: Allocation) -> Packing:
    """Each site's instances with their uses: the solver's where it chose them, and otherwise first-fit decreasing."""
    packing: Packing = {}
    for site, served in model.served.items():
        uses = sorted(
            (use for use, column in served.items() if values[column]), key=lambda use: -flows[use[0]].rate_mbps
        )
        bins: dict[int, list[Use]] = {}
        load_mbps = [0.0] * len(uses)
        for use in uses:
            if site in model.packed:
                position = int(values[model.packed[site][use]].argmax())
            else:
                most_mbps = allocation.nf_types[site[0]].rate_mbps + TOLERANCE - flows[use[0]].rate_mbps
                position = next(position for position, load in enumerate(load_mbps) if load <= most_mbps)
                load_mbps[position] += flows[use[0]].rate_mbps
            bins.setdefault(position, []).append(use)
        packing[site] = list(bins.values())
    return packing


def _realise(
    model: Model, values: NDArray[np.int64], packing: Packing, flows: Mapping[str, Flow], like: Allocation
) -> _Candidate:
    """The solution on a ledger of its own, less the flows that a pooled site could not really hold."""
    allocation, instance_of = Allocation(like.network, like.nf_types.values()), {}
    for spare in (False, True):  # Instances that the solver did not count on get what cores are left.
        for site, bins in packing.items():
            counted = values[model.running[site]]
            for uses in bins[counted:] if spare else bins[:counted]:
                if allocation.can_host(*site):
                    instance_of.update(dict.fromkeys(uses, allocation.open(*site)))
    for flow in flows.values():
        chain = [instance_of[flow.id, stage] for stage in range(len(flow.chain)) if (flow.id, stage) in instance_of]
        if not values[model.admitted[flow.id]] or len(chain) < len(flow.chain):
            continue
        path = [flow.src]
        for segment, end in enumerate([*(instance.node for instance in chain), flow.dst]):
            if end != path[-1]:
                chosen = nx.DiGraph([arc for arc, column in model.crossed[flow.id, segment].items() if values[column]])
                path += nx.shortest_path(chosen, path[-1], end)[1:]
        with suppress(CapacityError):  # The solver's tolerance is wider than the ledger's.
            allocation.admit(flow, [instance.id for instance in chain], path)
    allocation.close_idle()
    _fill_gaps([flow for flow in flows.values() if flow.id not in allocation.routes], allocation)
    nodes, index = like.network.nodes, like.network.index
    cores = sum(like.nf_types[one.type].cores / nodes[index[one.node]].cores for one in allocation.instances.values())
    return _Candidate(cores + sum(_route_cost(name, allocation) for name in allocation.routes), allocation)


def _fill_gaps(flows: Sequence[Flow], allocation: Allocation) -> None:
    """Admit what fits on the running instances and pays. That improves a solution that was cut short."""
    router = Router(allocation, balance=False)
    for flow in sorted(flows, key=lambda flow: flow.rate_mbps):
        if (instances := router.choose(flow)) is not None:
            with suppress(CapacityError):
                allocation.admit(flow, instances)
                if _route_cost(flow.id, allocation) > -TOLERANCE:
                    allocation.release(flow.id)
                else:
                    router = Router(allocation, balance=False)


def _route_cost(flow_id: str, allocation: Allocation) -> float:
    """One flow's part of (3) - (1)."""
    flow, route, links = allocation.flows[flow_id], allocation.routes[flow_id], allocation.network.neighbours
    used = sum(flow.rate_mbps / links[a][b].capacity_mbps for a, b in pairwise(route.path))
    return used - flow.is_met_by(route.delay_ms)


def _reason(reach: Reach, allocation: Allocation, optimal: bool) -> str:
    if allocation.network.shortest_delay_ms(reach.flow.src, reach.flow.dst) > reach.budget_ms or not all(reach.hosts):
        return "no route through hosts for its chain is within its delay bound, and the ILP admits no late flow"
    if optimal:
        return "the optimum leaves it out: it does not fit within its delay bound, or costs more than it earns"
    return "the best plan found within the time limit leaves it out"
