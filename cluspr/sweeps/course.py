"""A sweep from start to end: check it, run the trials that are not stored yet, and write the results."""

import logging
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError, InputError, unknown
from cluspr.sweeps.design.grid import Cell, Grid
from cluspr.sweeps.design.scenarios import Recipe
from cluspr.sweeps.design.settings import Sweep
from cluspr.sweeps.outcomes import Outcomes
from cluspr.sweeps.output.publishing import STORE, check_folder, publish
from cluspr.sweeps.output.record import note_changes
from cluspr.sweeps.running import worker
from cluspr.sweeps.running.store import Code, Journal, code_fingerprint
from cluspr.sweeps.running.tasks import Failure
from cluspr.sweeps.running.workers import Workers
from cluspr.sweeps.trials import PLAN_METRICS, Trial, prices_of

# Gets how many trials are done, and how many there are: first with those that were stored, and then after each other.
Progress = Callable[[int, int], None]


class Method:
    """How trials are made. These are simulated, and the testbed has a subclass. `packages` are those that it needs."""

    command = "cluspr sweep"
    packages: tuple[str, ...] = ()
    metric_names = (*PLAN_METRICS, "seconds")
    main_metrics: tuple[str, ...] = ("met", "met_on_average", "admitted", "mean_instances", "instances")

    def examine(self, grid: Grid) -> object:
        """Raises InputError if its trials cannot be made. Returns, as JSON values, what else decides their results."""
        if any(point.recipe.document.get("events") for point in grid.points):
            grid.notes.append("these figures ignore the scenario's events, which happen in the testbed alone")
        return None

    def adapt(self, trial: Trial) -> Trial:
        return trial


def carry_out(
    sweep: Sweep,
    out: Path | None,
    method: Method,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    progress: Progress = lambda done, total: None,
) -> Outcomes:
    if worker.place:
        raise ClusprError('importing a plug-in starts a sweep; put that call under `if __name__ == "__main__":`')
    for name in sweep.metrics:
        if name not in method.metric_names:
            raise InputError(unknown("metric", name, method.metric_names))
    if out:
        check_folder(out)
    code = Code(code_fingerprint(*method.packages), method.packages)
    with ExitStack() as stack:
        with Workers(code, jobs, scheduler) as workers:
            grid = Grid(sweep, workers)
            conditions = method.examine(grid)
            for note in grid.notes:
                logging.getLogger("cluspr").warning("%s", note)
            note_changes(grid, code)
            folder = out / STORE if out else Path(stack.enter_context(tempfile.TemporaryDirectory()))
            store = stack.enter_context(closing(Journal(folder, code.fingerprint)))
            outcomes = Outcomes(grid, method.metric_names)
            _Run(outcomes, store, conditions, progress).complete(workers, method, retry)
        if out:
            publish(outcomes, out, method.command, method.main_metrics, code)
    return outcomes


class _Run:
    def __init__(self, outcomes: Outcomes, store: Journal, conditions: object, progress: Progress) -> None:
        self._outcomes, self._store, self._conditions, self._progress = outcomes, store, conditions, progress
        self._cells, self._seeds = outcomes.grid.cells, outcomes.grid.sweep.seed_range
        self._limit_s = outcomes.grid.sweep.timeout_s or None
        self._total, self._done = len(self._cells) * len(self._seeds), 0

    def complete(self, workers: Workers, method: Method, retry: bool) -> None:
        is_done = bytes(self._resume(cell, seed, retry) for seed in self._seeds for cell in range(len(self._cells)))
        self._done = sum(is_done)
        self._progress(self._done, self._total)
        for trial, result in workers.run(map(method.adapt, self._missing(iter(is_done))), self._limit_s):
            self._keep(trial.cell, trial.seed, result)

    def _resume(self, cell: int, seed: int, retry: bool) -> bool:
        if (outcome := self._store.get(self._settings(cell, seed))) is None:
            return False
        passed_s = outcome.get("limit_s")
        if (retry and "status" in outcome) or (passed_s and (self._limit_s is None or self._limit_s > passed_s)):
            return False
        self._outcomes.add(cell, seed, outcome)
        return True

    def _missing(self, is_done: Iterator[int]) -> Iterator[Trial]:
        """Seed by seed, so that progress is even. Each scenario is drawn once, when its first trial is due."""

        for seed in self._seeds:
            recipe: Recipe | None = None
            for number, cell in enumerate(self._cells):
                if next(is_done):
                    continue
                try:
                    if cell.recipe is not recipe:
                        scenario, recipe = cell.recipe.draw(seed), cell.recipe
                except InputError as error:  # With a total of "fit", one seed can fail where another does not.
                    self._keep(number, seed, Failure("crashed", str(error)))
                    continue
                prices = prices_of(scenario, cell.options)
                yield Trial(scenario, cell.entrant.name, cell.options, seed, prices, cell.entrant.plugin, number)

    def _keep(self, cell: int, seed: int, result: Any) -> None:
        if isinstance(result, Failure):
            result = asdict(replace(result, error=_with_own_paths(result.error, self._cells[cell])))
        self._store.put(self._settings(cell, seed), result)
        self._outcomes.add(cell, seed, result)
        self._done += 1
        self._progress(self._done, self._total)

    def _settings(self, cell: int, seed: int) -> list[object]:
        return [self._cells[cell].identity, seed, self._conditions]


def _with_own_paths(error: str, cell: Cell) -> str:
    """A message names the user's file, and not a worker's copy of it."""
    error = error[:1000].encode(errors="backslashreplace").decode()
    return re.sub(rf"/[^\s'\"]*/{cell.entrant.plugin.parcel.digest}", "", error) if cell.entrant.plugin else error
