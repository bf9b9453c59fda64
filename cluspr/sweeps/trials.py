"""One trial: an algorithm on the scenario of a seed, and the figures of its plan."""

import random
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import MISSING, dataclass, fields, replace
from functools import cache
from typing import Any

import numpy as np

from cluspr import algorithms, workloads
from cluspr.algorithms.common.blame import blaming
from cluspr.errors import ClusprError
from cluspr.judging.check import check
from cluspr.judging.metrics import Metrics, Usage, metrics, usage
from cluspr.model import Plan, Prices, Scenario
from cluspr.running.planning import plan
from cluspr.running.simulator import simulate
from cluspr.sweeps.design.plugins import Plugin
from cluspr.sweeps.running.tasks import Failure, Task

Figures = dict[str, Any]
PLAN_METRICS = tuple(field.name for kind in (Metrics, Usage) for field in fields(kind))


@dataclass(frozen=True)
class Trial(Task):
    """Its cost is at `prices`, or else at the scenario's. `cell` numbers the trials that differ only in their seed."""

    scenario: Scenario
    algorithm: str
    options: Mapping[str, Any]
    seed: int
    prices: Prices | None = None
    plugin: Plugin | None = None
    cell: int = 0

    @property
    def process(self) -> str:
        return self.algorithm if self.plugin else ""

    @property
    def kind(self) -> int:
        return self.cell

    @contextmanager
    def prepared(self) -> Iterator["Trial"]:
        """Yields the trial as it runs in this process."""
        if self.plugin is None:
            _warm_up(self.algorithm, tuple(pair for pair in self.options.items() if isinstance(pair[1], str)))
            yield self
            return
        _warm_up("e2", ())
        name, prefix = self.plugin.load_afresh()
        files = self.plugin.parcel.files
        copied = {
            key: prefix + value for key, value in self.options.items() if isinstance(value, str) and value in files
        }
        # A plug-in that draws from these can be repeated too.
        random.seed(self.seed)
        np.random.seed(self.seed)
        yield replace(self, algorithm=name, options={**self.options, **copied})

    def seeded_options(self) -> dict[str, Any]:
        return ({"seed": self.seed} if algorithms.takes_option(self.algorithm, "seed") else {}) | dict(self.options)

    def run(self) -> Figures | Failure:
        run, options = simulate if algorithms.is_online(self.algorithm) else plan, self.seeded_options()
        started_s = time.perf_counter()
        with blaming(self.algorithm):
            made = run(self.scenario, self.algorithm, **options)
        return judged(self.scenario, made, self.prices, seconds=round(time.perf_counter() - started_s, 6))


def judged(scenario: Scenario, made: Plan, prices: Prices | None, **more: Any) -> Figures | Failure:
    """A plan that is not valid is never counted."""
    if faults := check(scenario, made):
        return Failure("invalid", f"its plan is not valid: {faults[0]}")
    parts = metrics(scenario, made), usage(scenario, made, prices)
    return {field.name: getattr(part, field.name) for part in parts for field in fields(part)} | more


def prices_of(scenario: Scenario, options: Mapping[str, Any]) -> Prices | None:
    """An algorithm's own prices come before the scenario's, as in `cluspr plan`."""
    own = {each.name: options[each.name] for each in fields(Prices) if isinstance(options.get(each.name), int | float)}
    if scenario.prices:
        return replace(scenario.prices, **own)
    return Prices(**own) if all(each.name in own or each.default is not MISSING for each in fields(Prices)) else None


@cache
def _warm_up(algorithm: str, choices: tuple[tuple[str, str], ...]) -> None:
    """Loading libraries and compiled code is no part of a trial's time, or of its time limit."""
    scenario = workloads.nine_node_scenario(flows=5)
    if algorithms.is_online(algorithm):
        scenario = workloads.generate(scenario, flows=5, online=True)
    quickly = {"effort": 0.01} if algorithms.takes_option(algorithm, "effort") else {}
    with suppress(ClusprError):  # The trial itself will name a wrong option.
        Trial(scenario, algorithm, dict(choices) | quickly, 0).run()
