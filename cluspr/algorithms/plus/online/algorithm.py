"""icluspr-plus: decides on arrival, by prices that come from a placement planned for the demand seen so far."""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from cluspr.algorithms.common import admission, options
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.kernels.state import Terms
from cluspr.algorithms.plus.online.demand_shifts import since_last_shift
from cluspr.algorithms.plus.online.moves import Budget, Mover
from cluspr.algorithms.plus.online.quotes import Quoter
from cluspr.algorithms.plus.online.target import Present, Target, plan_target
from cluspr.algorithms.plus.online.tuning import tuning_for
from cluspr.algorithms.plus.problem import Substrate
from cluspr.allocation import Allocation
from cluspr.model import Flow

# Time is counted in arrivals. As many arrive in one flow's lifetime as there are flows present.
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 400, 4000
_FIRST_PERIOD, _USUAL_PERIOD, _LIFETIMES_A_PERIOD = 8, 200, 0.3
# After a shift in demand, instances in the wrong places serve little, and a change is worth more.
_SHIFT_INERTIA = 0.6


class IClusprPlus:
    """It uses no clock and no flow's duration. The same arrivals and seed give the same decisions.

    It moves running flows at most `moves` times for each flow that has arrived. `headroom` is the share of instances
    that it plans beyond what the load fills; by default, the more moves the less. `effort` scales re-planning.
    With `queueing` it counts the mean or the 99th percentile of each flow's wait, and chooses priorities too.
    """

    slot_s = 0.0

    def __init__(
        self,
        *,
        headroom: float | None = None,
        effort: float = 1,
        seed: int = 0,
        moves: float = 0,
        queueing: str | None = None,
    ) -> None:
        self._queueing = None if queueing is None else options.choice("queueing", queueing, ("mean", "p99"))
        self._budget = Budget(options.number("moves", moves, 0, 1000))
        tuning = tuning_for(moves, self._queueing)
        self._tuning = tuning._replace(
            headroom=tuning.headroom if headroom is None else options.number("headroom", headroom, 0, 100),
            effort=tuning.effort * options.number("effort", effort, 0.001, 1000),
        )
        self._random = np.random.default_rng(options.whole_number("seed", seed, 0))
        self._recent: deque[Flow] = deque(maxlen=_LARGEST_SAMPLE)
        # By names, since a failure renumbers the hosts.
        self._planned: dict[tuple[str, str], tuple[int, float]] = {}
        self._substrate: Substrate | None = None
        self._arrivals, self._period = 0, _FIRST_PERIOD
        # Loads are counted in the instances that they would fill.
        self._last_load = self._expected_load = 0.0
        precompile.prepare("choose")

    def decide(self, flows: Sequence[Flow], allocation: Allocation) -> None:
        substrate, servable = self._follow_network(allocation), admission.servable(flows, allocation)
        self._recent.extend(servable)
        self._arrivals += len(servable)
        # Re-planning belongs between decisions. It happens here only for a large batch, or if nobody calls for it.
        if self._arrivals >= 2 * self._period:
            self._replan(substrate, allocation, servable)
        self._budget.arrivals += len(flows)
        self._quoter.follow(allocation)
        for flow in sorted(servable, key=substrate.slack_ms):
            self._mover.admit(flow, allocation)
        self._mover.improve(allocation, at_once=not flows)

    def background(self, allocation: Allocation) -> None:
        """Plan the target anew if that is due. Call it between decisions; it changes nothing in the allocation."""
        substrate = self._follow_network(allocation)
        if self._arrivals >= self._period:
            self._replan(substrate, allocation, ())

    def _follow_network(self, allocation: Allocation) -> Substrate:
        """After a failure or a repair, keep what is left of the target until the next plan, which is due at once."""
        if self._substrate is None or self._substrate.network is not allocation.network:
            substrate = Substrate(allocation.network, allocation.nf_types.values())
            if self._substrate is None:
                self._recent.extend(allocation.flows.values())
                self._last_load = self._expected_load = _load(substrate, allocation.flows.values()) / self._tuning.fill
            terms = Terms(self._tuning.delay_weight, self._tuning.stretch_limit)
            self._substrate, self._quoter = substrate, Quoter(substrate, terms, self._queueing)
            self._mover = Mover(self._quoter, self._budget, self._random)
            self._arrivals = min(len(self._recent), self._period)
            self._steer(substrate, list(islice(reversed(self._recent), _SMALLEST_SAMPLE)))
        return self._substrate

    def _replan(self, substrate: Substrate, allocation: Allocation, coming: Sequence[Flow]) -> None:
        flow_count, tuning = len(allocation.flows) + len(coming), self._tuning
        usual_period = int(tuning.period * max(_USUAL_PERIOD, int(_LIFETIMES_A_PERIOD * flow_count)))
        self._arrivals, self._period = 0, max(_FIRST_PERIOD, min(len(self._recent), usual_period))
        recent = islice(reversed(self._recent), max(_SMALLEST_SAMPLE, int(tuning.lifetimes_sampled * flow_count)))
        servable = _with_chains(recent, allocation)
        sample = since_last_shift(servable)
        load = _load(substrate, [*allocation.flows.values(), *coming]) / tuning.fill
        load = self._forecast(load, is_batch=len(coming) > 1)
        if not sample or not load:
            return

        present = Present(
            np.zeros(substrate.fits.shape, np.int64), np.zeros(substrate.fits.shape), self._target(substrate).counts
        )
        for instance in allocation.instances.values():
            if (host := substrate.index[instance.node]) < substrate.host_count:
                present.counts[substrate.kind_index[instance.type], host] += 1
                present.load_mbps[substrate.kind_index[instance.type], host] += allocation.load_mbps(instance.id)
        if len(sample) < len(servable):
            eased = _SHIFT_INERTIA * len(sample) / len(servable) * tuning.shift_easing + (1 - tuning.shift_easing)
            tuning = tuning._replace(headroom=tuning.headroom + tuning.shift_headroom, inertia=tuning.inertia * eased)
        # Running flows can follow the target if they may move, so it is then planned for them as well.
        running = islice(reversed(list(allocation.flows.values())), int(tuning.running_sampled * len(allocation.flows)))
        sample = [*sample, *_with_chains(running, allocation)]
        scale, budget = tuning.fragmentation * load / _load(substrate, sample), round((1 + tuning.headroom) * load)
        target = plan_target(substrate, sample, scale, present, budget, tuning, self._random)
        self._planned = {
            (substrate.kinds[kind].name, substrate.nodes[host].id): (
                target.counts[kind, host],
                target.dependent_mbps[kind, host],
            )
            for kind, host in np.argwhere(target.counts)
        }
        self._steer(substrate, sample)

    def _forecast(self, load: float, is_batch: bool) -> float:
        """The load by the next plan. Clear growth goes on, small changes are noise, and a batch shows neither."""
        expected = load if is_batch else load + max(0.95 * load - self._last_load, 0)
        if abs(load - self._expected_load) < 0.1 * load:
            expected = (expected + self._expected_load) / 2
        self._last_load, self._expected_load = load, expected
        return expected

    def _target(self, substrate: Substrate) -> Target:
        target = Target(np.zeros(substrate.fits.shape, np.int64), np.zeros(substrate.fits.shape))
        for (name, node), (count, dependent_mbps) in self._planned.items():
            if (host := substrate.index[node]) < substrate.host_count:
                target.counts[substrate.kind_index[name], host] = count
                target.dependent_mbps[substrate.kind_index[name], host] = dependent_mbps
        return target

    def _steer(self, substrate: Substrate, sample: Sequence[Flow]) -> None:
        # The margin is for tight flows in places that the target does not cover. Their number hardly grows with load.
        tuning = self._tuning
        allowance = (1 + tuning.headroom) * self._expected_load + tuning.margin * (2 * len(substrate.kinds) + 2)
        self._quoter.steer(self._target(substrate), sample, allowance, tuning.caution)


def _with_chains(flows: Iterable[Flow], allocation: Allocation) -> list[Flow]:
    """Those that need instances, and can be served on today's network."""
    return [flow for flow in flows if flow.chain and admission.obstacle(flow, allocation) is None]


def _load(substrate: Substrate, flows: Iterable[Flow]) -> float:
    unit_mbps = {kind.name: kind.rate_mbps for kind in substrate.kinds}
    return sum(flow.rate_mbps / unit_mbps[name] for flow in flows for name in flow.chain)
