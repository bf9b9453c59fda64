"""Section V: iClusPR, which runs ClusPR's phases on each slot's arrivals and reuses what is running."""

from collections import Counter
from collections.abc import Sequence

from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.paper.candidates import Candidates
from cluspr.algorithms.paper.clustering import cluster_nodes, group_flows
from cluspr.algorithms.paper.headroom import Headroom
from cluspr.algorithms.paper.placement import Placer
from cluspr.algorithms.paper.routing import MOST_ROUTES_KEPT, Router, warm
from cluspr.algorithms.paper.routing_order import routing_order
from cluspr.algorithms.paper.sizing import minimum_counts
from cluspr.allocation import Allocation
from cluspr.model import Flow
from cluspr.network import Network


class IClusPR:
    """An instance is reused while its free share is above `alpha`. The engine removes those whose flows have left."""

    def __init__(
        self,
        *,
        alpha: float = 0.4,
        slot_s: float = 40,
        k: int = 3,
        clusters: int | None = None,
        balance: bool = True,
    ) -> None:
        self.alpha = options.number("alpha", alpha, 0, 1)
        self.slot_s = options.number("slot_s", slot_s, 0)
        self.k = options.whole_number("k", k, 1, MOST_ROUTES_KEPT)
        self.clusters = None if clusters is None else options.whole_number("clusters", clusters, 1)
        self.balance = options.switch("balance", balance)
        self._clustered: Network | None = None
        self._cluster_of: dict[str, int] = {}
        warm()

    def decide(self, flows: Sequence[Flow], allocation: Allocation) -> None:
        network = allocation.network
        if network is not self._clustered:  # Once, and again after each failure or repair.
            self._clustered, self._cluster_of = network, cluster_nodes(network, self.clusters)
        flows = servable(flows, allocation)
        groups = group_flows(flows, self._cluster_of)
        counts = [minimum_counts(group, allocation.nf_types) for group in groups]
        headroom = Headroom(allocation, sum(map(Counter, counts), Counter[str]()))
        placer, masks = Placer(allocation, self.alpha, look_first=True, headroom=headroom), {}
        for group, own_counts in zip(groups, counts, strict=True):
            candidates = Candidates(network, group)
            placer.place(candidates, own_counts)
            masks.update({flow.id: candidates.mask for flow in group})
        router = Router(allocation, self.k, self.balance)
        for flow in routing_order(flows, allocation):
            router.route(flow, masks[flow.id])
