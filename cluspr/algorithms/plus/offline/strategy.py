"""Which searches cluspr-plus runs for each objective, and with what share of the effort and the time."""

import math

import numpy as np

from cluspr.algorithms.plus.kernels.bookings import new_bookings
from cluspr.algorithms.plus.kernels.state import State, Terms
from cluspr.algorithms.plus.offline import to_allocation
from cluspr.algorithms.plus.offline.crew import SEARCHES, Crew
from cluspr.algorithms.plus.offline.money import MONEY_TERMS
from cluspr.algorithms.plus.offline.search import Pace
from cluspr.algorithms.plus.offline.sizing import fit, rigid
from cluspr.algorithms.plus.offline.stretch import merit, unguarded
from cluspr.algorithms.plus.problem import FEWEST_FLOWS_GUARDED, Problem
from cluspr.allocation import Allocation
from cluspr.model import Prices


class Strategy:
    """Searches that count link delays alone. `instances` is the hard limit, if there is one."""

    def __init__(self, problem: Problem, instances: int | None, crew: Crew) -> None:
        self._problem, self._instances, self._crew = problem, instances, crew
        self._start = fit(sized := rigid(problem), instances)
        self.budget = int(sized.minimum.sum()) if instances is None else instances

    @property
    def has_room_for_all(self) -> bool:
        """Whether the hosts and the budget could carry all flows, if links and delays did not matter."""
        return len(self._start.problem.flows) == len(self._problem.flows)

    def most_met(self, stretch_limit: float | None, ceiling: float, allowance: float) -> list[Allocation]:
        """Plans that keep late flows within the stretch limit, unless that costs over `allowance` of the flows."""
        problem, loose = self._problem, unguarded(self._problem, ceiling)
        if not (guarded := self._guard(stretch_limit, ceiling)):
            return self.plans(loose, 1, 1)
        plans = self.plans(guarded, 1, 0.6 if allowance < 1 else 1)
        enough = max(merit(plan, met_count(plan), ceiling) for plan in plans) + allowance * len(problem.flows)
        if (problem.quickest_ms <= problem.limit_ms).sum() > enough:
            plans += [plan for plan in self.plans(loose, 0.6, 1) if merit(plan, met_count(plan), ceiling) > enough]
        return plans

    def cheapest(self, prices: Prices, effort_share: float = 1, time_share: float = 1) -> list[Allocation]:
        """One search starts from nothing, which suits dear traffic, and one from few instances, for dear cores."""
        pace = self._crew.pace(0.3 * effort_share, 0.3 * time_share)
        packed = self._packed(unguarded(self._problem, math.inf), pace)
        budget = len(self._problem.stage_kind) if self._instances is None else self._instances
        return self._repaired([None, packed], budget, MONEY_TERMS, 2 * effort_share, 0.9 * time_share, prices)

    def plans(self, terms: Terms, effort_share: float, time_share: float) -> list[Allocation]:
        """The annealed plan and, if that leaves flows out or cores grow with load, the repaired ones."""
        problem, start = self._problem, self._start
        grows = problem.substrate.per_mbps.any()
        repair_is_likely = grows or problem.strict.any() or not self.has_room_for_all or problem.fullest_link > 0.7
        packed = self._packed(terms, self._crew.pace(effort_share, time_share * (0.5 if repair_is_likely else 0.8)))
        plans = [to_allocation.from_state(start.problem, packed)] if packed else []
        if plans and len(plans[0].routes) == len(problem.flows) and not grows:
            return plans
        starts = [packed] * SEARCHES
        return plans + self._repaired(starts, self.budget, terms, 0.7 * effort_share, 0.9 * time_share, None)

    def _packed(self, terms: Terms, pace: Pace) -> State | None:
        if not self._start.need.any():
            return None
        found = self._crew.each(lambda number: self._crew.searches[number].place_and_pack(self._start, terms, pace))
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
        self._crew.warm("repair")
        problem, pace = self._problem, self._crew.pace(effort_share, time_share)

        def repair(number: int) -> Allocation:
            bookings = new_bookings(problem, terms, budget, may_grow=self._instances is None)
            if packed := starts[number]:
                to_allocation.hand_over(self._start.problem, packed, problem, bookings)
            self._crew.searches[number].repair(problem, bookings, terms, pace, prices)
            return to_allocation.from_bookings(problem, bookings)

        return self._crew.each(repair)

    def _guard(self, stretch_limit: float | None, ceiling: float) -> Terms | None:
        """Terms that guard the stretch, if a short search gets 49 flows in 50 within the limit."""
        start = self._start
        if stretch_limit and len(start.problem.flows) >= FEWEST_FLOWS_GUARDED and start.need.any():
            guarded = Terms(1.0, stretch_limit, ceiling)
            flows = self._crew.searches[0].place(start, guarded, self._crew.pace(0.03, 0.03)).flows
            if np.mean(flows["delay_ms"] > np.maximum(flows["knee_ms"], flows["limit_ms"])) <= 0.02:
                return guarded
        return None


def met_count(plan: Allocation) -> int:
    return sum(flow.is_met_by(plan.routes[flow.id].delay_ms) for flow in plan.flows.values())
