"""Means over seeds, with confidence intervals."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit


@dataclass(frozen=True, slots=True)
class Estimate:
    """`margin` is half the width of the mean's 95% confidence interval. One seed gives none."""

    mean: float
    margin: float | None

    @property
    def interval(self) -> tuple[float, float] | tuple[None, None]:
        return (None, None) if self.margin is None else (self.mean - self.margin, self.mean + self.margin)

    def text(self, digits: int) -> str:
        mean = f"{round(self.mean, digits) + 0.0:.{digits}f}"  # Adding zero drops the sign of -0.0.
        return mean if self.margin is None else f"{mean} ± {self.margin:.{digits}f}"


def estimate(by_seed: Iterable[float]) -> Estimate:
    values = np.fromiter(by_seed, dtype=float)
    return Estimate(float(values.mean()), float(margins(values)) if len(values) > 1 else None)


def margins(by_seed: NDArray[np.float64]) -> NDArray[np.float64]:
    """Half of Student's t interval for each column: seeds are independent, and few. Zero for a single seed."""
    seeds = len(by_seed)
    if seeds < 2:
        return np.zeros(by_seed.shape[1:])
    return stdtrit(seeds - 1, 0.975) * by_seed.std(axis=0, ddof=1) / math.sqrt(seeds)
