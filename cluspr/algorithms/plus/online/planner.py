"""Learns the demand from the flows that arrive, and from time to time plans the target anew."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from cluspr.algorithms.common import admission
from cluspr.algorithms.plus.kernels.state import MISS_COST, Terms
from cluspr.algorithms.plus.online.demand_shifts import since_last_shift
from cluspr.algorithms.plus.online.layouts import Demand, best_layout, is_short, on_fewer_servers
from cluspr.algorithms.plus.online.market import Market
from cluspr.algorithms.plus.online.outlook import Outlook, filled_out
from cluspr.algorithms.plus.online.quotes import Quoter
from cluspr.algorithms.plus.online.target import Present, Target, fully_grown, hosts_to_use, less_waiting, plan_target
from cluspr.algorithms.plus.online.tuning import Tuning
from cluspr.algorithms.plus.problem import SLACK, Substrate
from cluspr.allocation import Allocation
from cluspr.model import Flow, Prices

# Time is counted in arrivals. As many arrive in one flow's lifetime as there are flows present.
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 400, 4000
_FIRST_PERIOD, _USUAL_PERIOD, _LIFETIMES_A_PERIOD = 8, 200, 0.3
# After a shift in demand, instances in the wrong places serve little, and a change is worth more.
_SHIFT_INERTIA = 0.6
_OUTCOMES_KEPT, _LAYOUT_SAMPLE, _LAYOUT_WORK_AN_ARRIVAL = 300, 1000, 120_000
# If servers are all that costs money: the share of flows in time that the target gives up to do without one,
# and what a flow pays for starting one. That is less than a miss, since bounds come first.
_SERVER_WORTH, _SERVER_TOLL = 0.003, 0.75 * MISS_COST
# A target is nearly full, which makes pouring erratic, so it is judged on this share of its load.
_EASED = 0.85
# The network is still filling if this many times today's flows are expected.
_FILLING = 1.3


class Planner:
    """It steers `quoter`, which it replaces when the network changes."""

    def __init__(self, tuning: Tuning, queueing: str | None, prices: Prices, random: np.random.Generator) -> None:
        self._tuning, self._queueing, self._prices, self._random = tuning, queueing, prices, random
        self._recent: deque[Flow] = deque(maxlen=_LARGEST_SAMPLE)
        self.admitted: deque[bool] = deque(maxlen=_OUTCOMES_KEPT)  # for each of the last flows
        # By names, since a failure renumbers the hosts.
        self._planned: dict[tuple[str, str], tuple[int, float]] = {}
        self._quoter: Quoter | None = None
        self._substrate: Substrate  # that of the quoter
        self._arrivals, self._period = 0, _FIRST_PERIOD
        # Loads are counted in the instances that they would fill.
        self._last_load = self._expected_load = 0.0
        self._wanting = 0.0  # how many flows would run if all were admitted
        self._is_short = False
        self._outlook = Outlook()

    def quoter(self, allocation: Allocation) -> Quoter:
        """After a failure or a repair, keep what is left of the target until the next plan, which is due at once."""
        if self._quoter is None or self._substrate.network is not allocation.network:
            self._substrate, tuning = Substrate(allocation.network, allocation.nf_types.values()), self._tuning
            if self._quoter is None:
                self._recent.extend(allocation.flows.values())
                self._last_load = self._expected_load = self._load(allocation.flows.values()) / tuning.fill
            terms = Terms(tuning.delay_weight, tuning.stretch_limit)
            self._quoter = Quoter(self._substrate, terms, self._queueing, _SERVER_TOLL * self._server_share())
            self._arrivals = min(len(self._recent), self._period)
            self._steer(self._quoter, list(islice(reversed(self._recent), _SMALLEST_SAMPLE)), None)
        return self._quoter

    def note(self, flows: Sequence[Flow], running: int) -> None:
        self._outlook.note(len(flows), running, self.admitted)
        self._recent.extend(flows)
        self._arrivals += len(flows)

    def plan_if_due(self, allocation: Allocation, coming: Sequence[Flow] = (), periods: int = 1) -> None:
        """It is due when so many periods have passed. `coming` are flows that are about to be decided on."""
        quoter, arrivals, tuning = self.quoter(allocation), self._arrivals, self._tuning
        if arrivals < periods * self._period:
            return
        flow_count, substrate = len(allocation.flows) + len(coming), self._substrate
        usual_period = int(tuning.period * max(_USUAL_PERIOD, int(_LIFETIMES_A_PERIOD * flow_count)))
        self._arrivals, self._period = 0, max(_FIRST_PERIOD, min(len(self._recent), usual_period))
        servable = self._latest(max(_SMALLEST_SAMPLE, int(tuning.lifetimes_sampled * flow_count)), allocation)
        sample = since_last_shift(servable)
        load = self._forecast(self._load([*allocation.flows.values(), *coming]) / tuning.fill, len(coming) > 1)
        if not sample or not load:
            return

        self._is_short = not allocation.is_plain(sample) and is_short(substrate, sample, self._count(flow_count))
        if self._is_short:
            sample = since_last_shift(self._latest(_LAYOUT_SAMPLE, allocation))
            target, market = self._lay_out(sample, self._present(allocation), arrivals, quoter.fullest)
        else:
            if len(sample) < len(servable):
                eased = _SHIFT_INERTIA * len(sample) / len(servable) * tuning.shift_easing + (1 - tuning.shift_easing)
                headroom = tuning.headroom + tuning.shift_headroom
                tuning = tuning._replace(headroom=headroom, inertia=tuning.inertia * eased)
            # Running flows can follow the target if they may move, so it is then planned for them as well.
            running = list(allocation.flows.values())[::-1][: int(tuning.running_sampled * len(allocation.flows))]
            sample = [*sample, *_with_chains(running, allocation)]
            target, market = self._place(sample, self._present(allocation), load, tuning), None
        self._planned = {
            (substrate.kinds[kind].name, substrate.nodes[host].id): (
                target.counts[kind, host],
                target.dependent_mbps[kind, host],
            )
            for kind, host in np.argwhere(target.counts)
        }
        self._steer(quoter, sample, market)

    def _place(self, sample: Sequence[Flow], present: Present, load: float, tuning: Tuning) -> Target:
        """With enough for everybody, the target is the best placement of a few more instances than the load fills."""
        scale, budget = tuning.fragmentation * load / self._load(sample), round((1 + tuning.headroom) * load)
        substrate, sample = fully_grown(self._substrate), less_waiting(self._substrate, sample, tuning.least_wait)
        if server_cost := _SERVER_WORTH * self._server_share() * scale * len(sample):
            substrate = hosts_to_use(substrate, sample, scale, present, budget)
        target = plan_target(substrate, sample, scale, present, budget, tuning, self._random)
        if not server_cost:
            return target
        demand = Demand(substrate, sample, _EASED * scale * len(sample), 1)
        counts = on_fewer_servers(demand, target.counts, server_cost)
        return Target(counts, target.dependent_mbps * (counts > 0))

    def _lay_out(
        self, sample: Sequence[Flow], present: Present, arrivals: int, fullest: float
    ) -> tuple[Target, Market]:
        """With too little, it is whatever serves the most flows in time."""
        substrate, tuning = self._substrate, self._tuning
        count, flows = self._outlook.count(self._wanting), filled_out(sample, substrate, self._random)
        demand = Demand(substrate, less_waiting(substrate, flows, tuning.least_wait), count, fullest, len(sample))
        start = np.maximum(present.planned, present.counts)
        start = np.where((start.T @ substrate.size > substrate.room + SLACK).any(axis=1), present.planned, start)
        work = tuning.effort * _LAYOUT_WORK_AN_ARRIVAL * min(arrivals + _FIRST_PERIOD, _LAYOUT_SAMPLE)
        server_cost = _SERVER_WORTH * self._server_share() * self._wanting
        layout = best_layout(demand, start, present, server_cost, work, self._random)
        return Target(layout, np.zeros(layout.shape)), Market(demand, layout, count > _FILLING * self._wanting)

    def _present(self, allocation: Allocation) -> Present:
        substrate, planned = self._substrate, self._target().counts
        present = Present(np.zeros(planned.shape, np.int64), np.zeros(planned.shape), planned)
        for instance in allocation.instances.values():
            if (host := substrate.index[instance.node]) < substrate.host_count:
                present.counts[substrate.kind_index[instance.type], host] += 1
                present.load_mbps[substrate.kind_index[instance.type], host] += allocation.load_mbps(instance.id)
        return present

    def _latest(self, count: int, allocation: Allocation) -> list[Flow]:
        return _with_chains(islice(reversed(self._recent), count), allocation)

    def _forecast(self, load: float, is_batch: bool) -> float:
        """The load by the next plan. Clear growth goes on, small changes are noise, and a batch shows neither."""
        expected = load if is_batch else load + max(0.95 * load - self._last_load, 0)
        if abs(load - self._expected_load) < 0.1 * load:
            expected = (expected + self._expected_load) / 2
        self._last_load, self._expected_load = load, expected
        return expected

    def _count(self, running: int) -> float:
        """How many flows would run if all were admitted, by Little's law from the share that was of late."""
        wanting = running * (len(self.admitted) + 1) / (sum(self.admitted) + 1)
        self._wanting = max((self._wanting + wanting) / 2, 0.9 * wanting)
        return self._wanting

    def _server_share(self) -> float:
        """A server's part in the cost of one that runs a typical instance."""
        prices, kinds = self._prices, self._substrate.kinds
        if not (prices.server_price and kinds):
            return 0.0
        cores = sum(kind.holds(kind.rate_mbps)["cores"] for kind in kinds) / len(kinds)
        return prices.server_price / (prices.server_price + prices.core_price * cores)

    def _target(self) -> Target:
        substrate = self._substrate
        target = Target(np.zeros(substrate.fits.shape, np.int64), np.zeros(substrate.fits.shape))
        for (name, node), (count, dependent_mbps) in self._planned.items():
            if (host := substrate.index[node]) < substrate.host_count:
                target.counts[substrate.kind_index[name], host] = count
                target.dependent_mbps[substrate.kind_index[name], host] = dependent_mbps
        return target

    def _steer(self, quoter: Quoter, sample: Sequence[Flow], market: Market | None) -> None:
        # The margin is for tight flows in places that the target does not cover. Their number hardly grows with load.
        tuning, target = self._tuning, self._target()
        allowance = (1 + tuning.headroom) * self._expected_load + tuning.margin * (2 * len(self._substrate.kinds) + 2)
        if market:
            target = Target(market.allowed, target.dependent_mbps)
        quoter.market = market
        quoter.steer(target, sample, math.inf if self._is_short else allowance, tuning.caution)

    def _load(self, flows: Iterable[Flow]) -> float:
        unit_mbps = {kind.name: kind.rate_mbps for kind in self._substrate.kinds}
        return sum(flow.rate_mbps / unit_mbps[name] for flow in flows for name in flow.chain)


def _with_chains(flows: Iterable[Flow], allocation: Allocation) -> list[Flow]:
    """Those that need instances, and can be served on today's network."""
    return [flow for flow in flows if flow.chain and admission.obstacle(flow, allocation) is None]
