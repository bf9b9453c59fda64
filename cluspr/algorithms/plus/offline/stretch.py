"""The ceiling on stretch, which keeps met bounds from being bought with very long detours."""

import math

from cluspr.algorithms.plus.kernels.state import CEILING_COST, MISS_COST, STRETCH_LIMIT, Terms
from cluspr.algorithms.plus.problem import FEWEST_FLOWS_GUARDED, Problem
from cluspr.allocation import Allocation


def stretches(plan: Allocation, late_only: bool = False) -> list[float]:
    """Of the admitted flows whose shortest path has any delay."""
    return [
        plan.routes[flow.id].delay_ms / shortest_ms
        for flow in plan.flows.values()
        if (shortest_ms := plan.network.shortest_delay_ms(flow.src, flow.dst))
        and not (late_only and flow.is_met_by(plan.routes[flow.id].delay_ms))
    ]


def ceiling_for(papers: Allocation, stretch_limit: float | None) -> float:
    """The worst stretch in ClusPR's plan. A limit that the user has raised, or turned off, raises it too."""
    if stretch_limit is None:
        return math.inf
    worst = max(stretches(papers), default=math.inf)
    is_lenient = stretch_limit > STRETCH_LIMIT or len(papers.routes) < FEWEST_FLOWS_GUARDED
    return max(worst, stretch_limit) if is_lenient else worst


def unguarded(problem: Problem, ceiling: float) -> Terms:
    """Below the ceiling, stretch counts only through its mean."""
    return Terms(min(0.25, len(problem.flows) / 400), math.inf, ceiling)


def merit(plan: Allocation, met: float, ceiling: float) -> float:
    """The flows met, less what the searches charge for those above the ceiling."""
    counted = stretches(plan, late_only=len(plan.flows) < FEWEST_FLOWS_GUARDED)
    return met - CEILING_COST / MISS_COST * sum(stretch > ceiling * (1 + 1e-6) for stretch in counted)
