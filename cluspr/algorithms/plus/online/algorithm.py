"""icluspr-plus: decides on arrival, by prices that come from a placement planned for the demand seen so far."""

from collections.abc import Sequence

import numpy as np

from cluspr.algorithms.common import admission, options
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.online.moves import Budget, Mover
from cluspr.algorithms.plus.online.planner import Planner
from cluspr.algorithms.plus.online.tuning import tuning_for
from cluspr.allocation import Allocation
from cluspr.model import Flow, Prices


class IClusprPlus:
    """It uses no clock and no flow's duration. The same arrivals and seed give the same decisions.

    It moves running flows at most `moves` times for each flow that has arrived. `headroom` is the share of instances
    that it plans beyond what the load fills; by default, the more moves the less. `effort` scales re-planning.
    With `queueing` it counts the mean or the 99th percentile of each flow's wait, and chooses priorities too.
    The more that `server_price` is beside `core_price`, the fewer nodes it uses.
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
        server_price: float = 0,
        core_price: float = 1,
    ) -> None:
        queueing = None if queueing is None else options.choice("queueing", queueing, ("mean", "p99"))
        self._budget = Budget(options.number("moves", moves, 0, 1000))
        tuning = tuning_for(moves, queueing)
        tuning = tuning._replace(
            headroom=tuning.headroom if headroom is None else options.number("headroom", headroom, 0, 100),
            effort=tuning.effort * options.number("effort", effort, 0.001, 1000),
        )
        prices = Prices(options.number("core_price", core_price, 0), 0, options.number("server_price", server_price, 0))
        self._random = np.random.default_rng(options.whole_number("seed", seed, 0))
        self._planner = Planner(tuning, queueing, prices, self._random)
        self._mover: Mover | None = None
        precompile.prepare("choose")

    def decide(self, flows: Sequence[Flow], allocation: Allocation) -> None:
        planner, servable = self._planner, admission.servable(flows, allocation)
        quoter = planner.quoter(allocation)
        if self._mover is None or self._mover.quoter is not quoter:
            self._mover = Mover(quoter, self._budget, self._random)
        planner.note(servable, len(allocation.flows))
        # Re-planning belongs between decisions. It happens here only for a large batch, or if nobody calls for it.
        planner.plan_if_due(allocation, servable, periods=2)
        self._budget.arrivals += len(flows)
        quoter.follow(allocation)
        # Of a batch the tightest go first or, where not all can be served, the smallest.
        for flow in sorted(servable, key=_size if quoter.market else quoter.substrate.slack_ms):
            self._mover.admit(flow, allocation)
            planner.admitted.append(flow.id in allocation.routes)
        self._mover.improve(allocation, at_once=not flows)

    def background(self, allocation: Allocation) -> None:
        """Plan the target anew if that is due. Call it between decisions; it changes nothing in the allocation."""
        self._planner.plan_if_due(allocation)


def _size(flow: Flow) -> float:
    return flow.rate_mbps * len(flow.chain)
