"""cluspr-plus with `queueing`: a plan with room to spare, which is then annealed with waiting counted."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from cluspr.algorithms.common.obstacles import obstacle
from cluspr.algorithms.plus.kernels.waiting.books import FRAME_KBIT, patience_ms
from cluspr.algorithms.plus.kernels.waiting.queues import FULLEST
from cluspr.algorithms.plus.offline import stretch, to_allocation
from cluspr.algorithms.plus.offline.crew import SEARCHES, Crew
from cluspr.algorithms.plus.offline.money import MONEY_TERMS, cost
from cluspr.algorithms.plus.offline.search import Pace, Search
from cluspr.algorithms.plus.offline.strategy import Strategy, met_count
from cluspr.algorithms.plus.problem import Floats, Problem, Substrate
from cluspr.allocation import Allocation
from cluspr.model import Flow, Prices
from cluspr.network import Network
from cluspr.queueing import Wait, predict_waits

# The first plan may fill an instance beyond its type's mean by this share of what that leaves free.
_UNEVENNESS = 0.35
# For each thread: the service times that the first plan expects even a flow that is served early to wait at a stage.
_EARLY_WAITS = 0.8, 1.1
# Shares of the effort, for a first plan and for the annealing of it.
_STARTING, _ANNEALING = 0.22, 0.85
# The share of both that a trial of a count of instances gets, and that is left for the count that is chosen.
_TRIAL, _AFTER_TRIALS = 0.15, 0.7
# The counts tried lie this share of the smallest apart at first, and each gap is wider than the last by the factor.
_FIRST_GAP, _WIDENING = 0.04, 1.3
# A flow starves if it waits this many times as long as the search tolerates.
_STARVING = 1.4


@dataclass(frozen=True)
class Outcome:
    plan: Allocation
    met: float  # flows, less those that starve or pass the ceiling on stretch
    starving: dict[str, float]  # their mean waits, in ms
    refusals: dict[str, str]  # why strict flows had to go


@dataclass(frozen=True)
class QueueStrategy:
    """With `prices`, money takes the place of stretch."""

    problem: Problem
    by_percentile: bool
    ceiling: float
    prices: Prices | None
    crew: Crew

    def best(self, instances: int | None) -> tuple[int, Outcome]:
        """The budget, which without `instances` is where one more buys less than one more flow met, and the plan."""
        self.crew.warm("prioritise")
        if instances is not None:
            outcome = self._plan(instances, 1, 1, SEARCHES)
        else:
            instances, trial = self._enough()
            outcome = max(self._plan(instances, _AFTER_TRIALS, 1, SEARCHES), trial, key=self._merit)
            logging.getLogger("cluspr.progress").info(
                "cluspr-plus takes a budget of %d: beyond it, an instance buys less than one more flow met", instances
            )
        if outcome.starving:
            name = max(outcome.starving, key=outcome.starving.__getitem__)
            logging.getLogger("cluspr").warning(
                "instances or links are so full that flows starve, %d in all: %s waits %.0f ms on average",
                len(outcome.starving),
                name,
                outcome.starving[name],
            )
        return instances, outcome

    def _enough(self) -> tuple[int, Outcome]:
        """Try ever more instances, from the fewest that admit all, until twice running they do not pay."""
        best = self._plan(None, _TRIAL, 0.1, 1)
        budget = len(best.plan.instances)
        gap, failures = max(1.0, _FIRST_GAP * budget), 0
        hopeful = int((self.problem.quickest_ms <= self.problem.limit_ms).sum())
        while failures < 2 and (best.met < hopeful or best.starving) and budget < len(self.problem.stage_kind):
            budget, gap = budget + round(gap), gap * _WIDENING
            trial = self._plan(budget, _TRIAL, 0.1, 1)
            added = max(len(trial.plan.instances) - len(best.plan.instances), 1)
            pays = (len(trial.plan.routes), trial.met - added) >= (len(best.plan.routes), best.met)
            best, failures = (trial, 0) if pays else (best, failures + 1)
        return len(best.plan.instances), best

    def _plan(self, budget: int | None, effort_share: float, time_share: float, threads: int) -> Outcome:
        """Each thread anneals a first plan of its own."""
        starts = [
            self._start(budget, early_waits, _STARTING * effort_share, 0.2 * time_share)
            for early_waits in _EARLY_WAITS[:threads]
        ]
        pace = self.crew.pace(_ANNEALING * effort_share, 0.9 * time_share)
        outcomes = self.crew.each(lambda one: self._annealed(starts[one], self.crew.searches[one], pace), threads)
        return max(outcomes, key=self._merit)

    def _start(self, budget: int | None, early_waits: float, effort_share: float, time_share: float) -> Allocation:
        """The usual search, with smaller instances and tighter bounds. Instances are fuller if that admits more."""
        fills = _mean_fills(self.problem, budget or 0)
        flows = [self._tightened(flow, early_waits, fills) for flow in self.problem.flows]
        roomy = np.maximum(
            fills + _UNEVENNESS * (1 - fills), self.problem.largest_mbps / self.problem.substrate.unit_mbps
        )
        plans: list[Allocation] = []
        for most in [np.minimum(roomy, FULLEST)] * (budget is not None) + [np.full(len(fills), FULLEST)]:
            empty = to_allocation.empty(smaller := _smaller(self.problem.substrate, most))
            problem = Problem(smaller, [flow for flow in flows if obstacle(flow, empty) is None])
            if not problem.flows:
                plans.append(empty)
                break
            strategy = Strategy(problem, budget, self.crew)
            if not strategy.has_room_for_all and most.min() < FULLEST:
                continue
            if self.prices:
                plans += strategy.cheapest(self.prices, effort_share, time_share)
            else:
                plans += strategy.plans(stretch.unguarded(problem, self.ceiling), effort_share, time_share)
            if max(len(plan.routes) for plan in plans) == len(problem.flows):
                break
        best = max(plans, key=lambda plan: (len(plan.routes), met_count(plan)))
        to_allocation.copy_plan(best, self.problem.flows, start := to_allocation.empty(self.problem.substrate))
        if not self.prices:
            _add_spares(start, budget or 0)
        return start

    def _tightened(self, flow: Flow, early_waits: float, fills: Floats) -> Flow:
        """A strict flow keeps its bound, since a guess should not keep it out."""
        substrate = self.problem.substrate
        kinds = [substrate.kind_index[name] for name in flow.chain]
        services_ms = FRAME_KBIT / substrate.unit_mbps[kinds]
        wait_ms = early_waits * float(services_ms @ fills[kinds])
        if self.by_percentile:
            wait_ms += 1.2 * math.sqrt(services_ms**2 @ fills[kinds])
        return flow if flow.strict else replace(flow, max_delay_ms=flow.max_delay_ms - wait_ms)

    def _annealed(self, plan: Allocation, search: Search, pace: Pace) -> Outcome:
        """Strict flows that stay late are refused. A second search gives the others the room that this left."""
        refusals: dict[str, str] = {}
        shares = (0.7, 0.3) if self.problem.strict.any() else (1,)
        for share in shares:
            if plan.flows:
                problem = Problem(self.problem.substrate, list(plan.flows.values()))
                terms = MONEY_TERMS if self.prices else stretch.unguarded(problem, self.ceiling)
                plan = search.prioritise(problem, plan, terms, self.by_percentile, pace.share(share), self.prices)
            waits = self._refuse_late(plan, refusals)
        plan.close_idle()
        longest_ms = _STARVING * patience_ms(self.problem)
        starving = {name: wait.mean_ms for name, wait in waits.items() if wait.mean_ms > longest_ms}
        met = sum(plan.flows[name].is_met_by(self._delay_ms(plan, name, wait)) for name, wait in waits.items())
        return Outcome(plan, stretch.merit(plan, met - len(starving), self.ceiling), starving, refusals)

    def _refuse_late(self, plan: Allocation, refusals: dict[str, str]) -> dict[str, Wait]:
        """Release strict flows until all that stay are in time: a few at once, since each makes room for others."""
        while True:
            waits = predict_waits(plan.network, plan.nf_types, plan.instances, plan.flows, plan.routes)
            delays_ms = {name: self._delay_ms(plan, name, wait) for name, wait in waits.items()}
            late = [flow for name, flow in plan.flows.items() if flow.strict and not flow.is_met_by(delays_ms[name])]
            if not late:
                return waits
            late.sort(key=lambda flow: flow.max_delay_ms - delays_ms[flow.id])
            for flow in late[: 1 + len(late) // 4]:
                plan.release(flow.id)
                refusals[flow.id] = (
                    f"its bound of {flow.max_delay_ms:g} ms is strict, and no way was found to keep it with queues"
                )

    def _delay_ms(self, plan: Allocation, name: str, wait: Wait) -> float:
        return plan.routes[name].delay_ms + (wait.p99_ms if self.by_percentile else wait.mean_ms)

    def _merit(self, outcome: Outcome) -> tuple[float, ...]:
        plan = outcome.plan
        return (
            len(plan.routes),
            outcome.met,
            -(cost(plan, self.prices) if self.prices else sum(stretch.stretches(plan))),
        )


def _mean_fills(problem: Problem, budget: int) -> Floats:
    """How full each type's instances are if those beyond the fewest go to the fullest types."""
    filled, counts = problem.demand_mbps / problem.substrate.unit_mbps, np.maximum(problem.minimum, 1)
    for _ in range(min(budget, len(problem.stage_kind)) - problem.minimum.sum()):
        counts[(filled / counts).argmax()] += 1
    return filled / counts


def _smaller(substrate: Substrate, shares: Floats) -> Substrate:
    """Each type serves only its share, and no link can be booked beyond `FULLEST`."""
    links = [replace(link, capacity_mbps=FULLEST * link.capacity_mbps) for link in substrate.network.links]
    kinds = [
        replace(kind, rate_mbps=share * kind.rate_mbps)
        for kind, share in zip(substrate.kinds, shares.tolist(), strict=True)
    ]
    return Substrate(Network(substrate.network.nodes, links), kinds)


def _add_spares(plan: Allocation, budget: int) -> None:
    """Spend what is left of the budget beside the fullest instances. Without waiting, these would have stayed idle."""
    network = plan.network
    fullest = sorted(
        plan.instances.values(), key=lambda one: -plan.load_mbps(one.id) / plan.nf_types[one.type].rate_mbps
    )
    for turn in range(min(budget, sum(len(flow.chain) for flow in plan.flows.values())) - len(fullest)):
        busy = fullest[turn % len(fullest)]
        nearest = (network.nodes[at].id for at in network.delay_ms[network.index[busy.node]].argsort(kind="stable"))
        if (host := next((node for node in nearest if plan.can_host(busy.type, node)), None)) is not None:
            plan.open(busy.type, host)
