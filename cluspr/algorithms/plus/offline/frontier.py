"""What each extra instance buys: cluspr-plus at a series of budgets, as rows and as a plot."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cluspr.judging.metrics import Metrics, metrics
from cluspr.model import Plan, Scenario
from cluspr.running.planning import plan

# Shares of the smallest budget, close together at first because the first extra instances buy the most.
_EXTRAS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5)
# The share of flows that is planned for, by the option `queueing`.
_AIMS = {None: "met", "mean": "met_on_average", "p99": "met_by_99_percent"}


@dataclass(frozen=True, slots=True)
class Point:
    budget: int
    plan: Plan
    found: Metrics
    met_per_instance: float | None  # flows gained in the share planned for, for each instance since the point before


def frontier(
    scenario: Scenario, budgets: Sequence[int], *, seed: int, effort: float, bound: bool, **options: Any
) -> Iterator[Point]:
    """A point for each budget, in rising order. With none, from the fewest instances that admit all to half more.

    `options` go to cluspr-plus. A plan within one budget is within the next, so no point is worse than the one before
    in the share planned for.
    """
    queueing = options.pop("queueing", None)
    search = partial(plan, scenario, "cluspr-plus", seed=seed, effort=effort, **options)
    left: list[int | None] = [*sorted(set(budgets))] or [None]
    before = None
    while left:
        budget = given = left.pop(0)
        if budget is None and queueing:
            # Left to itself, such a search would choose a count in the middle of the table.
            budget = search(effort=0.02).details["budget"]
        result = search(bound=bound, instances=budget, queueing=queueing)
        budget = result.details["budget"] if budget is None else budget
        if given is None:
            left += [budget + max(step, round(budget * extra)) for step, extra in enumerate(_EXTRAS, 1)]
        found, gain = metrics(scenario, result), None
        if before:
            if _merit(before.found, queueing) > _merit(found, queueing):
                gap = {"met_gap": result.details["met_bound"] - before.found.met} if bound else {}
                result, found = replace(before.plan, details=result.details | gap), before.found
            gained = getattr(found, _AIMS[queueing]) - getattr(before.found, _AIMS[queueing])
            gain = round(gained * len(scenario.flows)) / (budget - before.budget)
        yield (before := Point(budget, result, found, gain))


def _merit(found: Metrics, queueing: str | None) -> tuple[float, float, float]:
    return found.admitted, getattr(found, _AIMS[queueing]), -(found.mean_normalised_delay or 0)


def draw(points: Sequence[Point], image_format: str) -> bytes:
    """Flows met, without and with waiting, and the bound if there is one, above mean normalised delay."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    flows, delay = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    budgets = [point.budget for point in points]
    for name, label, style, color in (
        ("met", "Met, without waiting", "o-", "#0072b2"),
        ("met_on_average", "Met on average, with queues", "D-", "#e69f00"),
        ("met_by_99_percent", "Met by 99% of packets", "^-", "#cc79a7"),
    ):
        flows.plot(budgets, [100 * getattr(point.found, name) for point in points], style, color=color, label=label)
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
