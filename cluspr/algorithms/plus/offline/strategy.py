"""Which searches cluspr-plus runs for each objective, and with what share of the effort and the time."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

import numpy as np

from cluspr.algorithms.common.progress import Progress
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.kernels.bookings import new_bookings
from cluspr.algorithms.plus.kernels.state import State, Terms
from cluspr.algorithms.plus.offline import to_allocation
from cluspr.algorithms.plus.offline.money import MONEY_TERMS
from cluspr.algorithms.plus.offline.search import Pace, Search
from cluspr.algorithms.plus.offline.sizing import Start, fit
from cluspr.algorithms.plus.problem import Problem
from cluspr.allocation import Allocation
from cluspr.model import Prices

Found = TypeVar("Found")

# Fixed rather than read from the machine, so that a seed's plan does not depend on the cores.
_SEARCHES = 2
# With fewer flows, one miss is more than half a point, and no stretch is worth that.
_FEWEST_FLOWS_GUARDED = 200


class Strategy:
    """Runs each search on two threads, with different seeds. `instances` is the hard limit, if there is one."""

    def __init__(
        self, problem: Problem, instances: int | None, seed: int, effort: float, deadline: float, progress: Progress
    ) -> None:
        self._problem, self._instances = problem, instances
        self._effort, self._deadline, self._progress = effort, deadline, progress
        self._searches = [Search(random) for random in np.random.default_rng(seed).spawn(_SEARCHES)]
        self._stopped = Event()
        self._start = fit(problem, instances)
        self._unguarded = Terms(min(0.25, len(problem.flows) / 400), math.inf)

    def most_met(self, budget: int, stretch_limit: float | None, allowance: float) -> list[Allocation]:
        """Plans that keep late flows within the stretch limit, unless that costs over `allowance` of the flows."""
        problem = self._problem
        if not (guarded := self._guard(stretch_limit)):
            return self._plans(budget, self._unguarded, 1, 1)
        plans = self._plans(budget, guarded, 1, 0.6 if allowance < 1 else 1)
        enough = max(map(met_count, plans)) + allowance * len(problem.flows)
        if (problem.quickest_ms <= problem.limit_ms).sum() > enough:
            plans += [plan for plan in self._plans(budget, self._unguarded, 0.6, 1) if met_count(plan) > enough]
        return plans

    def cheapest(self, prices: Prices) -> list[Allocation]:
        """One search starts from nothing, which suits dear traffic, and one from few instances, for dear cores."""
        packed = self._packed(self._start, self._unguarded, self._pace(0.3, 0.3))
        budget = len(self._problem.stage_kind) if self._instances is None else self._instances
        return self._repaired([None, packed], budget, MONEY_TERMS, 2, 0.9, prices)

    def _plans(self, budget: int, terms: Terms, effort_share: float, time_share: float) -> list[Allocation]:
        """The annealed plan and, if that leaves flows out, the repaired ones."""
        problem, start = self._problem, self._start
        repair_is_likely = start.problem is not problem or problem.fullest_link > 0.7
        packed = self._packed(start, terms, self._pace(effort_share, time_share * (0.5 if repair_is_likely else 0.8)))
        plans = [to_allocation.from_state(start.problem, packed)] if packed else []
        if plans and len(plans[0].routes) == len(problem.flows):
            return plans
        return plans + self._repaired([packed] * _SEARCHES, budget, terms, 0.7 * effort_share, 0.9 * time_share, None)

    def _packed(self, start: Start, terms: Terms, pace: Pace) -> State | None:
        if not start.need.any():
            return None
        found = self._each(lambda number: self._searches[number].place_and_pack(start, terms, pace))
        return min(found, key=lambda one: one[0])[1]

    def _repaired(
        self,
        starts: list[State | None],
        budget: int,
        terms: Terms,
        effort_share: float,
        time_share: float,
        prices: Prices | None,
    ) -> list[Allocation]:
        compiling = time.monotonic()
        precompile.warm("repair")
        self._deadline += time.monotonic() - compiling
        problem, pace = self._problem, self._pace(effort_share, time_share)

        def repair(number: int) -> Allocation:
            bookings = new_bookings(problem, terms, budget, may_grow=self._instances is None)
            if packed := starts[number]:
                to_allocation.hand_over(self._start.problem, packed, problem, bookings)
            self._searches[number].repair(problem, bookings, terms, pace, prices)
            return to_allocation.from_bookings(problem, bookings)

        return self._each(repair)

    def _guard(self, stretch_limit: float | None) -> Terms | None:
        """Terms that guard the stretch, if a short search gets 49 flows in 50 within the limit."""
        start = self._start
        if stretch_limit and len(start.problem.flows) >= _FEWEST_FLOWS_GUARDED and start.need.any():
            guarded = Terms(1.0, stretch_limit)
            flows = self._searches[0].place(start, guarded, self._pace(0.03, 0.03)).flows
            if np.mean(flows["delay_ms"] > np.maximum(flows["knee_ms"], flows["limit_ms"])) <= 0.02:
                return guarded
        return None

    def _pace(self, effort_share: float, share_of_time_left: float) -> Pace:
        seconds = max(self._deadline - time.monotonic(), 1e-3) * share_of_time_left
        return Pace(self._effort * effort_share, seconds, self._stopped, self._progress.report)

    def _each(self, run: Callable[[int], Found]) -> list[Found]:
        with ThreadPoolExecutor(_SEARCHES) as threads:
            try:
                return list(threads.map(run, range(_SEARCHES)))
            except BaseException:  # Ctrl-C should not wait for the search.
                self._stopped.set()
                raise


def met_count(plan: Allocation) -> int:
    return sum(flow.is_met_by(plan.routes[flow.id].delay_ms) for flow in plan.flows.values())
