"""cluspr-plus: the most flows admitted, then the most met, then the least delay or the least cost."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from cluspr.algorithms.baselines.viterbi import viterbi
from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import best_walk, obstacle, take
from cluspr.algorithms.common.progress import Progress
from cluspr.algorithms.paper.offline import cluspr
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.bound.lagrangian import most_met
from cluspr.algorithms.plus.kernels.state import STRETCH_LIMIT
from cluspr.algorithms.plus.offline import money, to_allocation
from cluspr.algorithms.plus.offline.strategy import Strategy, met_count
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import Flow, Prices

# Shortest paths are chosen on delays rounded to this.
_RESOLUTION_MS = 0.001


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
    stretch_allowance: float = 0.005,
    objective: str = "delay",
    core_price: float = 1,
    hop_price: float = 1,
) -> dict[str, Any]:
    """Place and route `flows` in an empty allocation.

    `instances` is a hard limit. Without it the budget is Theorem 1's minimum, and grows only to admit more flows.
    The search ends after `effort` times the usual work (1 if there is no time limit) or after `time_limit_s`,
    whichever is first. Without a time limit, a seed and an effort always give the same plan.
    `bound` adds a proven upper bound on flows met. Late flows are kept within `stretch_limit` times their shortest
    delay, unless that makes more than the share `stretch_allowance` of all flows late as well; None turns that off.
    With the `objective` "cost" there is no budget but `instances`, and money takes the place of delay: `core_price`
    for each core in use, and `hop_price` for each Mbit/s over each link.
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
    options.number("stretch_allowance", stretch_allowance, 0, 1)
    prices = Prices(options.number("core_price", core_price, 0, 1e12), options.number("hop_price", hop_price, 0, 1e12))
    by_cost = options.choice("objective", objective, ("delay", "cost")) == "cost"
    if allocation.instances or allocation.routes:
        raise InputError("cluspr-plus plans from scratch, and needs an empty allocation")

    substrate = Substrate(allocation.network, allocation.nf_types.values())
    obstacles = {flow.id: obstacle(flow, allocation) for flow in flows}
    problem = Problem(substrate, [flow for flow in flows if obstacles[flow.id] is None])
    budget = int(problem.minimum.sum() if instances is None else instances)
    if problem.minimum.any():
        precompile.prepare("pack")
    started, seconds = time.monotonic(), time_limit_s or math.inf
    plans, progress = [to_allocation.empty(substrate)], Progress("cluspr-plus")
    if problem.flows:
        baris = partial(viterbi, core_price=float(core_price), hop_price=float(hop_price))
        for rival in (baris, partial(baris, look_ahead=False)) if by_cost else (cluspr,):
            plans += _rival(rival, flows, substrate, instances)
        effort = effort or (math.inf if time_limit_s else 1)
        strategy = Strategy(problem, instances, seed, effort, started + seconds * (0.7 if bound else 1), progress)
        plans += strategy.cheapest(prices) if by_cost else strategy.most_met(budget, stretch_limit, stretch_allowance)
    merit = partial(_merit_by_cost, prices) if by_cost else partial(_merit_by_delay, budget)
    best = max(reversed(plans), key=merit)
    _mend_near_misses(best)

    to_allocation.copy_plan(best, flows, allocation)
    for flow in flows:
        if flow.id not in best.routes:
            allocation.reject(flow, obstacles[flow.id] or _why_not(flow, allocation, len(best.instances) == instances))
    details: dict[str, Any] = {"seed": int(seed), "budget": max(budget, len(best.instances))}
    if by_cost:
        details |= {"budget": len(best.instances) if instances is None else instances, "cost": money.cost(best, prices)}
    if bound:
        met = met_count(best)
        most = most_met(problem, details["budget"], reached=met, deadline=started + seconds, progress=progress)
        details["met_bound"] = most / len(flows) if flows else 1.0
        details["met_gap"] = (most - met) / len(flows) if flows else 0.0
    return details


def _rival(
    algorithm: Callable[[Sequence[Flow], Allocation], object],
    flows: Sequence[Flow],
    substrate: Substrate,
    instances: int | None,
) -> list[Allocation]:
    """Another algorithm's plan, if it is within the limit. It competes with ours, so the result is never worse."""
    algorithm(flows, allocation := to_allocation.empty(substrate))
    allocation.close_idle()
    return [allocation] if instances is None or len(allocation.instances) <= instances else []


def _mend_near_misses(plan: Allocation) -> None:
    """A flow that is late by less than the rounding of its path may be in time on another path."""
    for name, route in list(plan.routes.items()):
        flow = plan.flows[name]
        if not flow.is_met_by(route.delay_ms) and flow.is_met_by(route.delay_ms - _RESOLUTION_MS * len(route.path)):
            with suppress(CapacityError):
                if flow.is_met_by((walk := best_walk(flow, plan, keep=route.instances)).delay_ms):
                    take(flow, plan, walk)


def _merit_by_cost(prices: Prices, plan: Allocation) -> tuple[float, ...]:
    return len(plan.routes), met_count(plan), -money.cost(plan, prices)


def _merit_by_delay(budget: int, plan: Allocation) -> tuple[float, ...]:
    ratios = [
        plan.routes[flow.id].delay_ms / shortest_ms
        for flow in plan.flows.values()
        if (shortest_ms := plan.network.shortest_delay_ms(flow.src, flow.dst))
    ]
    return len(plan.routes), -max(len(plan.instances), budget), met_count(plan), -sum(ratios) / max(len(ratios), 1)


def _why_not(flow: Flow, allocation: Allocation, at_limit: bool) -> str:
    for name in flow.chain:
        if all(allocation.free_mbps(instance.id) < flow.rate_mbps for instance in allocation.instances_of(name)):
            full = f"no {name} instance has {flow.rate_mbps:g} Mbit/s free"
            if at_limit:
                return f"{full} and the instance budget is spent"
            if not any(allocation.can_host(name, node.id) for node in allocation.network.nodes):
                return f"{full} and no node can host one"
    return f"no walk through its chain was found with {flow.rate_mbps:g} Mbit/s free on every link and instance"
