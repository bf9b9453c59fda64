"""cluspr-plus: the most flows admitted, then the most met, then the least delay or the least cost."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any

from cluspr.algorithms.baselines.viterbi import viterbi
from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import best_walk, take
from cluspr.algorithms.common.obstacles import obstacle, shortages
from cluspr.algorithms.common.progress import Progress
from cluspr.algorithms.paper.offline import cluspr
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.bound.lagrangian import most_met
from cluspr.algorithms.plus.kernels.state import STRETCH_LIMIT
from cluspr.algorithms.plus.kernels.waiting.queues import FULLEST
from cluspr.algorithms.plus.offline import money, stretch, to_allocation
from cluspr.algorithms.plus.offline.crew import Crew
from cluspr.algorithms.plus.offline.queueing import QueueStrategy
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
    server_price: float = 0,
    queueing: str | None = None,
) -> dict[str, Any]:
    """Place and route `flows` in an empty allocation.

    `instances` is a hard limit. Without it the budget is Theorem 1's minimum, and grows only to admit more flows.
    The search ends after `effort` times the usual work (1 if there is no time limit) or after `time_limit_s`,
    whichever is first. Without a time limit, a seed and an effort always give the same plan.
    `bound` adds a proven upper bound on flows met. Late flows are kept within `stretch_limit` times their shortest
    delay, unless that makes more than the share `stretch_allowance` of all flows late as well; None turns that off.
    Either way no flow's stretch should pass the worst in ClusPR's plan.
    With the `objective` "cost" there is no budget but `instances`, and money takes the place of delay: `core_price`
    for each core in use, `server_price` for each node in use, and `hop_price` for each Mbit/s over each link.
    With `queueing` a flow's delay includes its "mean" wait for Poisson packets, or the 99th percentile, "p99". Routes
    then get priorities, and without `instances` the budget grows while an instance buys one more flow met.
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
    prices = Prices(
        options.number("core_price", core_price, 0, 1e12),
        options.number("hop_price", hop_price, 0, 1e12),
        options.number("server_price", server_price, 0, 1e12),
    )
    if queueing is not None:
        options.choice("queueing", queueing, ("mean", "p99"))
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
    best, progress = to_allocation.empty(substrate), Progress("cluspr-plus")
    effort = effort or (math.inf if time_limit_s else 1)
    crew = Crew(seed, effort, started + seconds * (0.7 if bound else 1), progress)
    if problem.flows:
        rivals = [] if by_cost else [_rival(cluspr, flows, substrate)]
        ceiling = stretch.ceiling_for(rivals[0], stretch_limit) if rivals else math.inf
        if queueing:
            waiting = QueueStrategy(problem, queueing == "p99", ceiling, prices if by_cost else None, crew)
            budget, outcome = waiting.best(instances)
            best, obstacles = outcome.plan, {**obstacles, **outcome.refusals}
        else:
            strategy = Strategy(problem, instances, crew)
            budget, merit = strategy.budget, partial(_merit_by_delay, strategy.budget, ceiling)
            if by_cost:
                same: dict[str, Any] = {name: float(price) for name, price in asdict(prices).items()}
                rivals = [
                    _rival(partial(viterbi, look_ahead=ahead, **same), flows, substrate) for ahead in (True, False)
                ]
                ours, merit = strategy.cheapest(prices), partial(_merit_by_cost, prices)
            else:
                ours = strategy.most_met(stretch_limit, ceiling, stretch_allowance)
            # The rivals compete with our plans, so the result is never worse.
            rivals = [rival for rival in rivals if instances is None or len(rival.instances) <= instances]
            _mend_near_misses(best := max(reversed([best, *rivals, *ours]), key=merit))

    to_allocation.copy_plan(best, flows, allocation)
    for flow in flows:
        if flow.id not in best.routes:
            at_limit = len(best.instances) == instances
            allocation.reject(flow, obstacles[flow.id] or _why_not(flow, allocation, at_limit, bool(queueing)))
    details: dict[str, Any] = {"seed": int(seed), "budget": max(budget, len(best.instances))}
    if queueing:
        details["queueing"] = queueing
        if instances is None:
            details["budget_rule"] = "beyond it, an instance buys less than one more flow met"
    if by_cost:
        details |= {"budget": len(best.instances) if instances is None else instances, "cost": money.cost(best, prices)}
    if bound:
        met = met_count(best)
        most = most_met(problem, details["budget"], reached=met, deadline=started + seconds, progress=progress)
        details["met_bound"] = most / len(flows) if flows else 1.0
        details["met_gap"] = (most - met) / len(flows) if flows else 0.0
    return details


def _rival(
    algorithm: Callable[[Sequence[Flow], Allocation], object], flows: Sequence[Flow], substrate: Substrate
) -> Allocation:
    algorithm(flows, allocation := to_allocation.empty(substrate))
    allocation.close_idle()
    return allocation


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


def _merit_by_delay(budget: int, ceiling: float, plan: Allocation) -> tuple[float, ...]:
    met, ratios = stretch.merit(plan, met_count(plan), ceiling), stretch.stretches(plan)
    return len(plan.routes), -max(len(plan.instances), budget), met, -sum(ratios) / max(len(ratios), 1)


def _why_not(flow: Flow, allocation: Allocation, at_limit: bool, counts_waiting: bool) -> str:
    fullest = FULLEST if counts_waiting else 1
    aside = f" (with queueing, nothing is booked beyond {FULLEST:.0%})" if counts_waiting else ""
    for name in flow.chain:
        kept_mbps = (1 - fullest) * allocation.nf_types[name].rate_mbps
        if all(allocation.free_mbps(one.id) - kept_mbps < flow.rate_mbps for one in allocation.instances_of(name)):
            full, lacking = f"no {name} instance has {flow.rate_mbps:g} Mbit/s free", shortages(flow, name, allocation)
            has_host = any(allocation.can_host(name, node.id, flow.rate_mbps) for node in allocation.network.nodes)
            if not has_host and (lacking or not at_limit):
                return f"{full} and no node can host one{lacking}{aside}"
            if at_limit:
                return f"{full} and the instance budget is spent{aside}"
    lacking = next(filter(None, (shortages(flow, name, allocation) for name in flow.chain)), "")
    within = f" within its strict bound of {flow.max_delay_ms:g} ms" if flow.strict else ""
    room = f"{flow.rate_mbps:g} Mbit/s free on every link and instance"
    return f"no walk through its chain was found{within} with {room}{lacking}{aside}"
