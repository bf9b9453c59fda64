"""Algorithms over seeds and settings, with confidence intervals. docs/sweeps.md is the manual."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cluspr.sweeps.outcomes import Outcomes

__all__ = ["Results", "sweep"]


class Results:
    """Each table is a list of dicts, as `pandas.DataFrame` takes it. Iterating gives the `rows`."""

    _outcomes: "Outcomes"

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each trial, as in runs.csv."""
        return list(self)

    @property
    def summary(self) -> list[dict[str, Any]]:
        """Each metric's mean and interval, as in summary.csv."""
        return list(self._outcomes.summary())

    @property
    def pairs(self) -> list[dict[str, Any]]:
        """The differences between each two algorithms, as in pairs.csv."""
        return list(self._outcomes.pairs())

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return self._outcomes.rows()


def sweep(
    scenario: Any = None,
    algorithms: Iterable[str | Mapping[str, Any]] | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    seeds: int | None = None,
    first_seed: int | None = None,
    timeout_s: float | None = None,
    metrics: Iterable[str] | None = None,
    include: Iterable[str | os.PathLike[str]] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Results:
    """Run each algorithm on each combination of the values in `vary`, for each seed, as `cluspr sweep` does.

    `scenario` is a sweep's file, a Scenario, or whatever `load_scenario` takes. The arguments up to `include` are
    the keys of a sweep's file, and change those that it has. Only with `out` is anything written, or resumed.
    A trial that fails has a row that says so. Raises InputError for a wrong setting, before any trial runs.
    """
    from cluspr.algorithms.common.options import whole_number
    from cluspr.sweeps.course import Method, carry_out
    from cluspr.sweeps.design.settings import Sweep

    if jobs is not None:
        whole_number("jobs", jobs, 1)
    described = Sweep.of(
        scenario,
        algorithms=algorithms,
        vary=vary,
        settings=settings,
        seeds=seeds,
        first_seed=first_seed,
        timeout_s=timeout_s,
        metrics=metrics,
        include=include,
    )
    results, folder = Results(), None if out is None else Path(out)
    results._outcomes = carry_out(
        described, folder, Method(), jobs=jobs, scheduler=scheduler, retry=retry, progress=progress
    )
    return results
