"""The schedules of the searches. They count work, so only a time limit makes a result depend on the clock."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from cluspr.algorithms.plus.kernels.bookings import Bookings
from cluspr.algorithms.plus.kernels.packing import new_packing, pack
from cluspr.algorithms.plus.kernels.placement import new_placement, place, reprice
from cluspr.algorithms.plus.kernels.repair import repair
from cluspr.algorithms.plus.kernels.state import MISS_COST, State, Table, Terms
from cluspr.algorithms.plus.kernels.waiting import books
from cluspr.algorithms.plus.kernels.waiting.annealing import prioritise
from cluspr.algorithms.plus.offline import money
from cluspr.algorithms.plus.offline.sizing import Start
from cluspr.algorithms.plus.offline.tolls import Tolls
from cluspr.algorithms.plus.problem import Problem
from cluspr.allocation import Allocation
from cluspr.model import Prices

_WORK_A_STAGE = 160_000
# Beyond this size, each further stage adds half as much work.
_MANY_STAGES = 3000
_MOST_ROUNDS = 100
_PLACING_SHARE = 0.7
# From the start of a search to its end. A stiffness is the penalty for an overload of one typical flow.
_STIFFNESS = 0.1, 2.0
_PLACING_TEMPERATURE = 4.0, 0.3
_PACKING_TEMPERATURE = 0.5, 0.02
_REPAIR_TEMPERATURE = 1.0, 0.03
_WAITING_TEMPERATURE = 1.0, 0.1
_SOFTNESS = 0.15, 0.03
_PATH_CREDIT = 0.4, 0.05


@dataclass(frozen=True)
class Pace:
    """How long a search runs: until either limit is reached. One of them may be infinite."""

    effort: float
    seconds: float
    stopped: Event
    report: Callable[[str, float], None]

    def share(self, share: float) -> "Pace":
        return replace(self, effort=self.effort * share, seconds=self.seconds * share)

    def rounds(self, step: str, problem: Problem, meter: Table) -> Iterator[tuple[float, int]]:
        """For each round, the progress from 0 to 1 and the work to do."""
        size = len(problem.stage_kind) + len(problem.flows) / 10
        work = self.effort * _WORK_A_STAGE * (100 + (size + min(size, _MANY_STAGES)) / 2)
        started, work_before, progress = time.monotonic(), int(meter["work"][0]), 0.0
        least = 800 * size + 1000
        each = max(least, work / _MOST_ROUNDS) if self.seconds == math.inf else least
        while progress < 1:
            if self.stopped.is_set():
                raise CancelledError
            self.report(step, progress)
            yield progress, int(min(each, work / 8)) + 1
            done, spent = int(meter["work"][0]) - work_before, (time.monotonic() - started) / self.seconds
            progress = max(done / work, spent)
            each = max(least, done / progress / _MOST_ROUNDS)


class Search:
    """One thread's searches, with its own random numbers."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random

    def place(self, start: Start, terms: Terms, pace: Pace) -> State:
        """Returns a state with a bin for each pool."""
        problem = start.problem
        state, layout = new_placement(problem, terms, start.counts, start.need)
        tolls, typical_mbps = Tolls(problem, terms.delay_weight), problem.stage_mbps.mean()
        for progress, work in pace.rounds("placing instances", problem, state.meter):
            reprice(state, _between(*_STIFFNESS, progress) / typical_mbps**2)
            if progress:
                tolls.update(state)
            place(state, layout, self._seed(), work, _cooled(_PLACING_TEMPERATURE, terms, progress))
        return state

    def place_and_pack(self, start: Start, terms: Terms, pace: Pace) -> tuple[float, State]:
        """Returns the cost, infinite if an instance is left overloaded, and a state with a bin for each instance."""
        problem = start.problem
        state = new_packing(problem, terms, self.place(start, terms, pace.share(_PLACING_SHARE)))
        for progress, work in pace.share(1 - _PLACING_SHARE).rounds("packing flows", problem, state.meter):
            tolerated = _between(0.4, min(0.5 / len(state.bins), 0.1), progress)
            pack(state, self._seed(), work, _cooled(_PACKING_TEMPERATURE, terms, progress), tolerated)
        # Admission comes first, so if need be the search goes on with weights that only rise.
        for _, work in pace.share(0.2).rounds("packing the last flows", problem, state.meter):
            if state.meter["best"][0] < math.inf:
                break
            pack(state, self._seed(), work, _cooled(_PACKING_TEMPERATURE, terms, 1), 0.0)
        if (cost := float(state.meter["best"][0])) < math.inf:
            state.stages["bin"] = state.stages["best"]
        return cost, state

    def repair(self, problem: Problem, bookings: Bookings, terms: Terms, pace: Pace, prices: Prices | None) -> Bookings:
        """With `prices` it minimises money, and otherwise delay."""
        first, last = _REPAIR_TEMPERATURE[0], _REPAIR_TEMPERATURE[1] * terms.delay_weight
        if prices:
            first, last = money.charge(problem, bookings, prices)
        typical_mbps, crowding, tolls = (
            problem.rate_mbps.mean(),
            np.zeros(len(bookings.arcs)),
            bookings.arcs["toll"].copy(),
        )
        for progress, work in pace.rounds("rerouting flows", problem, bookings.meter):
            repair(bookings, self._seed(), work, _between(first, last, progress))
            # At first flows pay for full links, which frees these for more flows, or for tighter ones.
            crowding += 0.3 * ((bookings.arcs["free_mbps"] < 2 * typical_mbps) - crowding)
            thrift = MISS_COST if bookings.meter["rejected"][0] else terms.delay_weight
            bookings.arcs["toll"] = tolls + crowding * thrift / typical_mbps * max(0.0, 1 - progress / 0.7)
        return bookings

    def prioritise(
        self, problem: Problem, plan: Allocation, terms: Terms, by_percentile: bool, pace: Pace, prices: Prices | None
    ) -> Allocation:
        """Improve a plan for all the problem's flows, with waiting counted."""
        queues = books.new_queues(problem, plan, terms, by_percentile)
        if prices:
            scale = money.scale(problem, prices)
            queues.arcs["price"], queues.meter["server_price"] = scale * prices.hop_price, scale * prices.server_price
        for progress, work in pace.rounds("shortening waits", problem, queues.meter):
            queues.meter["softness"] = _between(*_SOFTNESS, progress)
            queues.meter["path_credit"] = _between(*_PATH_CREDIT, progress)
            prioritise(queues, self._seed(), work, _between(*_WAITING_TEMPERATURE, progress))
            books.spare_full_links(problem, queues, self._random)
        return books.to_plan(problem, queues)

    def _seed(self) -> int:
        return int(self._random.integers(2**31))


def _between(start: float, end: float, progress: float) -> float:
    return float(start * (end / start) ** progress)


def _cooled(temperatures: tuple[float, float], terms: Terms, progress: float) -> float:
    """The less that delay weighs, the colder a search must end to see it."""
    return _between(temperatures[0], temperatures[1] * terms.delay_weight, progress)
