"""Section III: the exact plan, or for a large scenario a plan and a proven limit on how much better one can be."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from cluspr.algorithms.baselines.viterbi import viterbi
from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.algorithms.common.obstacles import shortages
from cluspr.algorithms.common.progress import Progress
from cluspr.algorithms.ilp.highs import OPTIMAL_WITHIN, solve
from cluspr.algorithms.ilp.model import Model, Pool
from cluspr.algorithms.ilp.objective import Objective
from cluspr.algorithms.ilp.reach import Reach, narrow, reaches
from cluspr.algorithms.ilp.solutions import fill_gaps, pack, to_allocation
from cluspr.algorithms.paper.offline import cluspr
from cluspr.allocation import Allocation
from cluspr.errors import InputError
from cluspr.model import Flow, Prices

# In variables. HiGHS seldom finds a good plan unaided above the first, and seldom gets anywhere above the second.
_MOST_FOR_ONE_STEP = 20_000
_MOST_FOR_WHOLE_MODEL = 100_000
_MOST_WITHOUT_LINKS = 100_000


def ilp(
    flows: Sequence[Flow],
    allocation: Allocation,
    *,
    seed: int = 0,
    time_limit_s: float = 60,
    objective: str = "paper",
    core_price: float = 1,
    hop_price: float = 1,
    server_price: float = 0,
) -> dict[str, Any]:
    """Minimise (2) + (3) - (1), or else the cost, admitting a flow only within its delay bound.

    A large model is approached in steps. Without its links it gives a bound, and a plan to start from. Narrowed to the
    hosts and paths near the plans so far, it gives a better plan. The whole model gets the time that is left.
    Raises InputError if even the model without links is too large.
    """
    deadline = time.monotonic() + options.number("time_limit_s", time_limit_s, 0)
    progress = Progress("ilp")

    def report(step: str) -> None:
        progress.report(step, min(1 - (deadline - time.monotonic()) / time_limit_s, 1) if time_limit_s else None)

    prices = Prices(
        options.number("core_price", core_price, 0),
        options.number("hop_price", hop_price, 0),
        options.number("server_price", server_price, 0),
    )
    by_cost = options.choice("objective", objective, ("paper", "cost")) == "cost"
    flows = servable(flows, allocation)
    usable = _within_limit(flows, allocation)
    goal = Objective.of_cost(prices, flows, allocation) if by_cost else Objective()
    search = _Search(flows, allocation, goal, seed, report)
    variables = sum(reach.variables for reach in usable)
    if variables > _MOST_FOR_ONE_STEP:
        search.try_heuristics()
        search.solve_without_links(usable, (time.monotonic() + deadline) / 2)
        search.solve([narrow(reach, search.plans, search.cheapest) for reach in usable], deadline, narrowed=True)
    if not (too_large := variables > _MOST_FOR_WHOLE_MODEL):
        search.solve(usable, deadline)
    if variables <= _MOST_FOR_ONE_STEP and not search.optimal:
        search.try_heuristics()

    best = search.best
    for instance in best.instances.values():
        allocation.open(instance.type, instance.node, instance.id)
    for reach in usable:
        if route := best.routes.get(reach.flow.id):
            allocation.admit(reach.flow, route.instances, route.path)
    for reach in usable:
        if reach.flow.id not in best.routes:
            allocation.reject(reach.flow, _reason(reach, allocation, search.optimal))
    reached = goal.of_plan(best)
    bound = min(search.bound, reached)
    if by_cost:  # With the rewards added back, it is a bound on the cost of any plan that meets as many flows.
        earned = goal.reward * len(best.routes)
        reached, bound = reached + earned, max(bound + earned, 0.0)
    return {
        "status": "optimal" if search.optimal else "too large to prove" if too_large else "time limit",
        "objective": reached,
        "bound": bound,
        "gap": 0.0 if search.optimal or reached == bound else (reached - bound) / max(abs(reached), abs(bound)),
        "variables": variables,
    }


class _Search:
    """The plans found so far, and the highest bound that is proven."""

    def __init__(
        self, flows: Sequence[Flow], like: Allocation, objective: Objective, seed: int, report: Callable[[str], None]
    ) -> None:
        self._flows, self._like, self._objective, self._seed = {flow.id: flow for flow in flows}, like, objective, seed
        self._report = report
        self.plans = [self._empty()]
        self.bound = -objective.reward * len(flows)
        # SciPy reads a cost of zero as no link.
        self.cheapest = CheapestPaths.over(
            like.network, {arc: objective.cost_per_mbps(link) or 1e-15 for arc, link in like.network.arcs.items()}
        )

    @property
    def best(self) -> Allocation:
        return min(self.plans, key=self._objective.of_plan)

    @property
    def optimal(self) -> bool:
        return self._objective.of_plan(self.best) <= self.bound + 2 * OPTIMAL_WITHIN

    def try_heuristics(self) -> None:
        self._report("trying heuristics")
        flows = list(self._flows.values())
        cluspr(flows, plan := self._empty())
        self._keep(plan)
        if prices := self._objective.prices:
            viterbi(
                flows, plan := self._empty(), core_price=prices.core_price, hop_price=prices.hop_price, look_ahead=False
            )
            self._keep(plan)

    def solve_without_links(self, usable: Sequence[Reach], deadline: float) -> None:
        self._solve_once(Model(usable, self._like, self._objective, cheapest=self.cheapest), deadline, narrowed=False)

    def solve(self, usable: Sequence[Reach], deadline: float, *, narrowed: bool = False) -> None:
        """A node's instances of one type first share their rate, which is much easier to solve.

        If the flows then pack into single instances, the plan is optimal. Where they do not, those instances are
        modelled one by one, and it is solved again.
        """
        itemised: set[Pool] = set()
        while not self.optimal and time.monotonic() < deadline:
            overfull = self._solve_once(Model(usable, self._like, self._objective, itemised), deadline, narrowed)
            if overfull <= itemised:
                return
            itemised |= overfull

    def _solve_once(self, model: Model, deadline: float, narrowed: bool) -> set[Pool]:
        """Returns the pools whose flows did not pack into the instances that the solver counted on."""
        step = "solving " + ("near the plans so far" if narrowed else "it whole" if model.crossed else "without links")

        def report_gap(gap: float) -> None:
            # Under a cost objective the solver's own gap is mostly of the rewards.
            self._report(step + (f", gap {gap:.1%}" if gap <= 1 and not self._objective.prices else ""))

        found = solve(model, self._seed, deadline - time.monotonic(), report_gap)
        if not narrowed:  # A narrowed model leaves valid plans out, so its bound proves nothing.
            self.bound = max(self.bound, found.bound)
        packing = pack(model, found.values, self._flows, self._like)
        self._keep(to_allocation(model, found.values, packing, self._flows, self._like, self.cheapest))
        return {pool for pool, bins in packing.items() if len(bins) > found.values[model.running[pool]]}

    def _keep(self, plan: Allocation) -> None:
        for name, route in list(plan.routes.items()):
            if not self._flows[name].is_met_by(route.delay_ms):
                plan.release(name)
        plan.close_idle()
        fill_gaps(self._flows.values(), plan, self._objective)
        self.plans.append(plan)

    def _empty(self) -> Allocation:
        return Allocation(self._like.network, self._like.nf_types.values())


def _within_limit(flows: Sequence[Flow], allocation: Allocation) -> list[Reach]:
    found: list[Reach] = []
    variables = 0
    for reach in reaches(flows, allocation):
        if (variables := variables + reach.host_variables) > _MOST_WITHOUT_LINKS:
            raise InputError(
                f"the ILP would have about {variables * len(flows) // (len(found) + 1):,} variables even without its "
                f"links, and its limit is {_MOST_WITHOUT_LINKS:,}: keep to the first {len(found)} flows, or use "
                "cluspr-plus with --bound"
            )
        found.append(reach)
    return found


def _reason(reach: Reach, allocation: Allocation, optimal: bool) -> str:
    if allocation.network.shortest_delay_ms(reach.flow.src, reach.flow.dst) > reach.budget_ms or not all(reach.hosts):
        return "no route through hosts for its chain is within its delay bound, and the ILP admits no late flow"
    cause = next(filter(None, (shortages(reach.flow, name, allocation) for name in reach.flow.chain)), "")
    if optimal:
        return f"the optimum leaves it out: it does not fit within its delay bound{cause}, or costs more than it earns"
    return f"the best plan that was found leaves it out{cause}"
