"""Runs the paper's trials on a sweep's workers. A claim needs all of its trials, so one that fails stops the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cluspr.errors import ClusprError
from cluspr.experiments.runs.store import Store
from cluspr.experiments.runs.trials import Outcome, Trial, run_trial
from cluspr.sweeps.running.store import Code
from cluspr.sweeps.running.tasks import Failure, Task
from cluspr.sweeps.running.workers import Workers


@dataclass(frozen=True)
class _Task(Task):
    trial: Trial

    def run(self) -> Outcome:
        return run_trial(self.trial)


def sweep(
    trials: Sequence[Trial],
    store: Store,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[Trial, Outcome]:
    """Every trial's outcome. Those that the store lacks start in the order given.

    `progress` is called once with the number found in the store, and again as each of the others is stored.
    """
    stored = {trial: store.load(trial) for trial in trials}
    outcomes = {trial: outcome for trial, outcome in stored.items() if outcome is not None}
    progress(len(outcomes), len(stored))
    with Workers(Code(store.code), jobs, scheduler) as workers:
        for task, outcome in workers.run([_Task(trial) for trial in stored if trial not in outcomes]):
            if isinstance(outcome, Failure):
                raise ClusprError(f"{task.trial} failed: {outcome.error}")
            store.save(task.trial, outcome)
            outcomes[task.trial] = outcome
            progress(len(outcomes), len(stored))
    return {trial: outcomes[trial] for trial in stored}
