"""What a sweep's trials gave: their rows, the means over seeds, and the differences between algorithms."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cluspr.sweeps.design.grid import Grid
from cluspr.sweeps.design.settings import text_of
from cluspr.sweeps.estimates import Estimate, estimate

Row = dict[str, Any]

_SUMMARY = ("metric", "mean", "ci95", "seeds", "left_out")
_PAIRS = ("metric", "difference", "ci95", "seeds", "verdict")
_ROUNDING = 1e-12


@dataclass(frozen=True, slots=True)
class Difference:
    """One algorithm less another, taken within each seed that both finished."""

    found: Estimate
    seeds: int

    @property
    def verdict(self) -> str:
        if self.found.margin is None:
            return "one seed"
        if abs(self.found.mean) + self.found.margin < _ROUNDING:
            return "equal"
        if abs(self.found.mean) <= self.found.margin:
            return "within chance"
        return "higher" if self.found.mean > 0 else "lower"


class Outcomes:
    """Points and entrants go by their places in the grid. Only numbers are kept, so it needs little memory."""

    def __init__(self, grid: Grid, metric_names: Sequence[str]) -> None:
        self.grid, self.metric_names = grid, list(metric_names)
        self.labels = [entrant.label for entrant in grid.entrants]
        # An option may have a metric's name, as `instances` does.
        taken = {"status", "error", "other", *_SUMMARY, *_PAIRS, *metric_names}
        self.columns = [f"options.{name}" if name in taken else name for name in grid.sweep.vary]
        self.failures: dict[tuple[int, int], tuple[str, str]] = {}
        self._values = np.full((len(grid.cells), grid.sweep.seeds, len(metric_names)), np.nan)
        self._fractional: set[str] = set()

    def add(self, cell: int, seed: int, outcome: Mapping[str, Any]) -> None:
        if "status" in outcome:
            self.failures[cell, seed] = outcome["status"], outcome["error"]
            return
        figures = [outcome.get(name) for name in self.metric_names]
        self._fractional.update(name for name, value in outcome.items() if isinstance(value, float))
        row = [value if isinstance(value, int | float) and math.isfinite(value) else math.nan for value in figures]
        self._values[cell, seed - self.grid.sweep.first_seed] = row

    @property
    def known_metrics(self) -> list[str]:
        """Those that some trial has."""
        is_known = ~np.isnan(self._values).all(axis=(0, 1))
        return [name for name, known in zip(self.metric_names, is_known, strict=True) if known]

    def largest(self, metric: str) -> float:
        return float(np.abs(_known(self._values[:, :, self.metric_names.index(metric)])).max(initial=0))

    def varied(self, point: int) -> Row:
        values = self.grid.points[point].values
        cells = (text_of(value) if isinstance(value, list | dict) else value for value in values)
        return dict(zip(self.columns, cells, strict=True))

    def mean(self, point: int, entrant: int, metric: str) -> Estimate | None:
        values = _known(self._by_seed(point, entrant, metric))
        return estimate(values) if len(values) else None

    def difference(self, point: int, entrant: int, other: int, metric: str) -> Difference | None:
        values = _known(self._by_seed(point, entrant, metric) - self._by_seed(point, other, metric))
        return Difference(estimate(values), len(values)) if len(values) else None

    def left_out(self, point: int, entrant: int) -> int:
        cell = self.grid.index[point][entrant]
        return sum((cell, seed) in self.failures for seed in self.grid.sweep.seed_range) if self.failures else 0

    def rows(self) -> Iterator[Row]:
        for entrant, point in product(range(len(self.labels)), range(len(self.grid.points))):
            cell, varied = self.grid.index[point][entrant], self.varied(point)
            for seed, values in zip(self.grid.sweep.seed_range, self._values[cell], strict=True):
                status, error = self.failures.get((cell, seed), ("ok", None))
                figures = {
                    name: None if math.isnan(value) else value if name in self._fractional else int(value)
                    for name, value in zip(self.metric_names, values.tolist(), strict=True)
                }
                head = {"algorithm": self.labels[entrant], "seed": seed, **varied}
                yield head | {"status": status, **figures, "error": error}

    @property
    def summary_columns(self) -> list[str]:
        return ["algorithm", *self.columns, *_SUMMARY]

    def summary(self) -> Iterator[Row]:
        metrics, columns = self.known_metrics, self.summary_columns
        for entrant, point in product(range(len(self.labels)), range(len(self.grid.points))):
            head, left_out = (self.labels[entrant], *self.varied(point).values()), self.left_out(point, entrant)
            for metric in metrics:
                found, seeds = self.mean(point, entrant, metric), len(_known(self._by_seed(point, entrant, metric)))
                figures = (found.mean, found.margin) if found else (None, None)
                yield dict(zip(columns, (*head, metric, *figures, seeds, left_out), strict=True))

    @property
    def pair_columns(self) -> list[str]:
        return ["algorithm", "other", *self.columns, *_PAIRS]

    def pairs(self) -> Iterator[Row]:
        metrics, columns = self.known_metrics, self.pair_columns
        for (one, other), point in product(combinations(range(len(self.labels)), 2), range(len(self.grid.points))):
            head = (self.labels[one], self.labels[other], *self.varied(point).values())
            for metric in metrics:
                if each := self.difference(point, one, other, metric):
                    figures = (each.found.mean, each.found.margin, each.seeds, each.verdict)
                    yield dict(zip(columns, (*head, metric, *figures), strict=True))

    def _by_seed(self, point: int, entrant: int, metric: str) -> NDArray[np.float64]:
        return self._values[self.grid.index[point][entrant], :, self.metric_names.index(metric)]


def _known(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values[~np.isnan(values)]
