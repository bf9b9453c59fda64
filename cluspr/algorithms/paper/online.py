"""Section V: iClusPR, which runs ClusPR's phases on each slot's arrivals and reuses what is running."""

from collections.abc import Sequence

from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.paper.candidates import Candidates, PrintedCandidates
from cluspr.algorithms.paper.clustering import cluster_nodes, group_flows
from cluspr.algorithms.paper.phases import READINGS, place_groups, route_flows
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
        reading: str = "improved",
        alpha: float = 0.4,
        slot_s: float = 40,
        k: int = 3,
        clusters: int | None = None,
        balance: bool = True,
    ) -> None:
        self.reading = options.choice("reading", reading, READINGS)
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
        printed = self.reading == "printed"
        candidates = [(PrintedCandidates if printed else Candidates)(network, group) for group in groups]
        masks = place_groups(allocation, candidates, counts, self.alpha, printed=printed, look_first=True)
        ordered = routing_order(flows, allocation, "listed" if printed else "tightest")
        route_flows(Router(allocation, self.k, self.balance), ordered, masks, printed=printed)
