"""The rule by which a claim of the paper counts as reproduced."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cluspr.experiments.runs.suite import BASELINE_CHOICES, Results
from cluspr.sweeps.estimates import Estimate, estimate

TOLERANCE_POINTS = 2
TOLERANCE_SHARE = 0.05
RULE = (
    "Each claim is measured once a seed, and judged on the mean over seeds 0, 1, 2 and so on. No seed is left out.",
    "A figure that the paper gives as an achievement is reproduced if ours is as good or better, and a figure that "
    "it gives as a description if ours is the same. A range, and words such as \u201conly slightly different\u201d, "
    "have a limit on both sides.",
    f"Either way, ours may be off by {TOLERANCE_POINTS} points for a percentage, and by {TOLERANCE_SHARE:.0%} of the "
    "paper's figure for anything else.",
    "A claim that one thing exceeds another, with no figure, is reproduced only if the whole 95% confidence interval "
    "of the difference is above zero. One seed cannot show that.",
    "The interval changes no other verdict. Where it reaches across the limit, the verdict is marked as a close call.",
    "A claim that follows from how we built the workload or the network holds by construction. It is no evidence for "
    "the paper, so it is counted apart.",
)

Relation = Literal["about", "at least", "at most", "above", "between"]
Unit = Literal["%", "points", "times", "ms", "s", ""]


@dataclass(frozen=True, slots=True)
class Claim:
    """The paper says that `quantity` is `relation` `paper`, and for "between" `up_to` is the other end.

    `by_construction` says why the claim follows from our own set-up, if it does.
    """

    id: str
    needs: tuple[str, ...]
    quantity: str
    relation: Relation
    paper: float
    unit: Unit
    measure: Callable[[Results], NDArray[np.float64]]
    up_to: float | None = None
    by_construction: str = ""

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest mean that pass."""
        if self.relation == "above":
            return self.paper, math.inf
        top = self.paper if self.up_to is None else self.up_to
        return (
            -math.inf if self.relation == "at most" else self.paper - self._slack(self.paper),
            math.inf if self.relation == "at least" else top + self._slack(top),
        )

    @property
    def stated(self) -> str:
        return f"{self.paper:g}" if self.up_to is None else f"{self.paper:g} and {self.up_to:g}"

    @property
    def digits(self) -> int:
        """How many decimals our result is shown with."""
        return {"%": 1, "points": 1, "ms": 1, "s": 3}.get(self.unit, 1 if self.paper >= 50 else 2)

    def passes(self, ours: Estimate) -> bool:
        lowest, highest = self.limits
        if self.relation == "above":
            return ours.margin is not None and round(ours.mean - ours.margin, 9) > lowest
        return round(lowest, 9) <= round(ours.mean, 9) <= round(highest, 9)

    def _slack(self, figure: float) -> float:
        return TOLERANCE_POINTS if self.unit in ("%", "points") else TOLERANCE_SHARE * abs(figure)


@dataclass(frozen=True, slots=True)
class Judgement:
    """`ours` is None if an experiment that the claim needs was not run.

    `other_choices` holds our result with each other choice for a baseline that the claim measures.
    """

    claim: Claim
    ours: Estimate | None
    other_choices: Mapping[str, Estimate] = field(default_factory=dict)

    @property
    def status(self) -> Literal["reproduced", "not reproduced", "not run"]:
        if self.ours is None:
            return "not run"
        return "reproduced" if self.claim.passes(self.ours) else "not reproduced"

    @property
    def close_call(self) -> bool:
        if self.ours is None or self.ours.margin is None:
            return False
        return any(abs(limit - self.ours.mean) < self.ours.margin for limit in self.claim.limits)

    @property
    def span(self) -> tuple[float, float] | None:
        """The lowest and the highest mean over the choices for a baseline, if there are any."""
        means = [each.mean for each in (self.ours, *self.other_choices.values()) if each]
        return (min(means), max(means)) if self.other_choices else None

    @property
    def turns_on_choice(self) -> bool:
        """Whether a choice for a baseline, or one between two that were tried, gives the other verdict."""
        if self.ours is None or self.span is None:
            return False
        lowest, highest = self.claim.limits
        straddled = self.span[0] < lowest and highest < self.span[1]
        return straddled or len({self.claim.passes(each) for each in (self.ours, *self.other_choices.values())}) > 1


def judge(claim: Claim, results: Results) -> Judgement:
    if not all(map(results.has, claim.needs)):
        return Judgement(claim, None)
    ours = estimate(claim.measure(results))
    others = {choice: estimate(claim.measure(results.under(choice))) for choice in BASELINE_CHOICES}
    return Judgement(claim, ours, {choice: found for choice, found in others.items() if found != ours})
