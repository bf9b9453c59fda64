"""What each extra instance buys: cluspr-plus at a series of budgets, as rows and as a plot."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from cluspr.judging.metrics import Metrics, metrics
from cluspr.model import Plan, Scenario
from cluspr.running.planning import plan

# Shares of the smallest budget, close together at first because the first extra instances buy the most.
_EXTRAS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5)


@dataclass(frozen=True, slots=True)
class Point:
    budget: int
    plan: Plan
    found: Metrics
    met_per_instance: float | None  # flows gained for each instance of budget since the point before


def frontier(scenario: Scenario, budgets: Sequence[int], *, seed: int, effort: float, bound: bool) -> Iterator[Point]:
    """A point for each budget, in rising order. With none, from the fewest instances that admit all to half more.

    A plan within one budget is within the next, so no point is worse than the one before.
    """
    left: list[int | None] = [*sorted(set(budgets))] or [None]
    before = None
    while left:
        budget = left.pop(0)
        result = plan(scenario, "cluspr-plus", seed=seed, effort=effort, bound=bound, instances=budget)
        if budget is None:
            budget = result.details["budget"]
            left += [budget + max(step, round(budget * extra)) for step, extra in enumerate(_EXTRAS, 1)]
        found, gain = metrics(scenario, result), None
        if before:
            if _merit(before.found) > _merit(found):
                gap = {"met_gap": result.details["met_bound"] - before.found.met} if bound else {}
                result, found = replace(before.plan, details=result.details | gap), before.found
            gain = round((found.met - before.found.met) * len(scenario.flows)) / (budget - before.budget)
        yield (before := Point(budget, result, found, gain))


def _merit(found: Metrics) -> tuple[float, float, float]:
    return found.admitted, found.met, -(found.mean_normalised_delay or 0)


def draw(points: Sequence[Point], image_format: str) -> bytes:
    """Flows met, with the bound if there is one, above mean normalised delay."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    flows, delay = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    budgets = [point.budget for point in points]
    flows.plot(budgets, [100 * point.found.met for point in points], "o-", color="#0072b2", label="Met")
    if "met_bound" in points[0].plan.details:
        bounds = [100 * point.plan.details["met_bound"] for point in points]
        flows.plot(budgets, bounds, "v--", color="#555555", label="Proven bound on met")
    if any(point.found.admitted < 1 for point in points):
        flows.plot(budgets, [100 * point.found.admitted for point in points], "s:", color="#009e73", label="Admitted")
    flows.set(title="What each extra instance buys", ylabel="Share of flows (%)")
    flows.legend()
    delay.plot(budgets, [point.found.mean_normalised_delay or float("nan") for point in points], "o-", color="#d55e00")
    delay.set(xlabel="Instance budget", ylabel="Mean delay over\nshortest-path delay")
    delay.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (flows, delay):
        axes.grid(color="#e3e3e3")
        axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=130)
    return image.getvalue()
