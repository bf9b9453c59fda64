"""cluspr-plus: the most flows admitted, then the most met, then the least delay, within an instance budget."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, TypeVar

import numpy as np

from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import obstacle
from cluspr.algorithms.paper.offline import cluspr
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.bound.lagrangian import most_met
from cluspr.algorithms.plus.kernels.bookings import new_bookings
from cluspr.algorithms.plus.kernels.state import STRETCH_LIMIT, Terms
from cluspr.algorithms.plus.offline import to_allocation
from cluspr.algorithms.plus.offline.priced_paths import fullest_link
from cluspr.algorithms.plus.offline.search import Pace, Search
from cluspr.algorithms.plus.offline.sizing import Start, fit
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.allocation import Allocation
from cluspr.errors import InputError
from cluspr.model import Flow

Found = TypeVar("Found")

# Fixed rather than read from the machine, so that a seed's plan does not depend on the cores.
_SEARCHES = 2
# With fewer flows, one miss is more than half a point, and no stretch is worth that.
_FEWEST_FLOWS_GUARDED = 200


def cluspr_plus(
    flows: Sequence[Flow],
    allocation: Allocation,
    *,
    seed: int = 0,
    instances: int | None = None,
    effort: float | None = None,
    time_limit_s: float | None = None,
    bound: bool = False,
    stretch_limit: float | None = STRETCH_LIMIT,
) -> dict[str, Any]:
    """Place and route `flows` in an empty allocation.

    `instances` is a hard limit. Without it the budget is Theorem 1's minimum, and grows only to admit more flows.
    The search ends after `effort` times the usual work (1 if there is no time limit) or after `time_limit_s`,
    whichever is first. Without a time limit, a seed and an effort always give the same plan.
    `bound` adds a proven upper bound on flows met. Where nearly all missed flows can be kept within `stretch_limit`
    times their shortest delay they are, even at the cost of a few more misses; None turns that off.
    """
    options.whole_number("seed", seed, 0)
    options.switch("bound", bound)
    if instances is not None:
        options.whole_number("instances", instances, 0, 1_000_000)
    if effort is not None:
        options.number("effort", effort, 0.001, 1_000_000)
    if time_limit_s is not None:
        options.number("time_limit_s", time_limit_s, 0.001)
    if stretch_limit is not None:
        options.number("stretch_limit", stretch_limit, 1)
    if allocation.instances or allocation.routes:
        raise InputError("cluspr-plus plans from scratch, and needs an empty allocation")

    substrate = Substrate(allocation.network, allocation.nf_types.values())
    obstacles = {flow.id: obstacle(flow, allocation) for flow in flows}
    problem = Problem(substrate, [flow for flow in flows if obstacles[flow.id] is None])
    budget = int(problem.minimum.sum() if instances is None else instances)
    if problem.minimum.any():
        precompile.prepare("pack")
    started, seconds = time.monotonic(), time_limit_s or math.inf
    plans = [to_allocation.empty(substrate)]
    if problem.flows:
        plans += _papers_plan(flows, substrate, instances)
        effort = effort or (math.inf if time_limit_s else 1)
        planner = _Planner(problem, seed, effort, deadline=started + seconds * (0.7 if bound else 1))
        plans += planner.plans(budget, instances is None, stretch_limit)
    best = max(reversed(plans), key=lambda plan: _merit(plan, budget))

    to_allocation.copy_plan(best, flows, allocation)
    for flow in flows:
        if flow.id not in best.routes:
            allocation.reject(flow, obstacles[flow.id] or _why_not(flow, allocation, len(best.instances) == instances))
    details: dict[str, Any] = {"seed": int(seed), "budget": max(budget, len(best.instances))}
    if bound:
        most = most_met(problem, details["budget"], reached=(met := _met(best)), deadline=started + seconds)
        details["met_bound"] = most / len(flows) if flows else 1.0
        details["met_gap"] = (most - met) / len(flows) if flows else 0.0
    return details


class _Planner:
    """Runs each search on two threads, with different seeds."""

    def __init__(self, problem: Problem, seed: int, effort: float, deadline: float) -> None:
        self._problem, self._effort, self._deadline = problem, effort, deadline
        self._searches = [Search(random) for random in np.random.default_rng(seed).spawn(_SEARCHES)]
        self._stopped = Event()

    def plans(self, budget: int, may_grow: bool, stretch_limit: float | None) -> list[Allocation]:
        """The annealed plan and, if that leaves flows out, the repaired ones."""
        problem, plans = self._problem, []
        start = fit(problem, None if may_grow else budget)
        terms = self._terms(start, stretch_limit)
        if start.need.any():
            repair_is_likely = start.problem is not problem or fullest_link(problem) > 0.7
            pace = self._pace(1, 0.5 if repair_is_likely else 0.8)
            _, state = min(self._each(lambda search: search.place_and_pack(start, terms, pace)), key=lambda one: one[0])
            plans.append(to_allocation.from_state(start.problem, state))
            if len(plans[0].routes) == len(problem.flows):
                return plans

        compiling = time.monotonic()
        precompile.warm("repair")
        self._deadline += time.monotonic() - compiling
        pace = self._pace(0.7, 0.9)

        def repair(search: Search) -> Allocation:
            bookings = new_bookings(problem, terms, budget, may_grow)
            if plans:
                to_allocation.hand_over(start.problem, state, problem, bookings)
            return to_allocation.from_bookings(problem, search.repair(problem, bookings, terms, pace))

        return plans + self._each(repair)

    def _terms(self, start: Start, stretch_limit: float | None) -> Terms:
        """Guard the stretch if a short search gets 49 flows in 50 within the limit. Else delay only breaks ties."""
        if stretch_limit and len(start.problem.flows) >= _FEWEST_FLOWS_GUARDED and start.need.any():
            guarded = Terms(1.0, stretch_limit)
            flows = self._searches[0].place(start, guarded, self._pace(0.03, 0.03)).flows
            if np.mean(flows["delay_ms"] > np.maximum(flows["knee_ms"], flows["limit_ms"])) <= 0.02:
                return guarded
        return Terms(min(0.25, len(self._problem.flows) / 400), math.inf)

    def _pace(self, effort_share: float, share_of_time_left: float) -> Pace:
        seconds = max(self._deadline - time.monotonic(), 1e-3) * share_of_time_left
        return Pace(self._effort * effort_share, seconds, self._stopped)

    def _each(self, run: Callable[[Search], Found]) -> list[Found]:
        with ThreadPoolExecutor(_SEARCHES) as threads:
            try:
                return list(threads.map(run, self._searches))
            except BaseException:  # Ctrl-C should not wait for the search.
                self._stopped.set()
                raise


def _papers_plan(flows: Sequence[Flow], substrate: Substrate, instances: int | None) -> list[Allocation]:
    """ClusPR's plan, if it is within the limit. It competes with ours, so the result is never worse."""
    cluspr(flows, allocation := to_allocation.empty(substrate))
    allocation.close_idle()
    return [allocation] if instances is None or len(allocation.instances) <= instances else []


def _met(plan: Allocation) -> int:
    return sum(flow.is_met_by(plan.routes[flow.id].delay_ms) for flow in plan.flows.values())


def _merit(plan: Allocation, budget: int) -> tuple[int, int, int, float]:
    ratios = [
        plan.routes[flow.id].delay_ms / shortest_ms
        for flow in plan.flows.values()
        if (shortest_ms := plan.network.shortest_delay_ms(flow.src, flow.dst))
    ]
    return len(plan.routes), -max(len(plan.instances), budget), _met(plan), -sum(ratios) / max(len(ratios), 1)


def _why_not(flow: Flow, allocation: Allocation, at_limit: bool) -> str:
    for name in flow.chain:
        if all(allocation.free_mbps(instance.id) < flow.rate_mbps for instance in allocation.instances_of(name)):
            full = f"no {name} instance has {flow.rate_mbps:g} Mbit/s free"
            if at_limit:
                return f"{full} and the instance budget is spent"
            if not any(allocation.can_host(name, node.id) for node in allocation.network.nodes):
                return f"{full} and no node can host one"
    return f"no walk through its chain was found with {flow.rate_mbps:g} Mbit/s free on every link and instance"
