"""What the ILP minimises: a cost for each instance and each link crossed, less a reward for each flow in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from cluspr.allocation import Allocation
from cluspr.model import Flow, Link, NFType, Node, Prices


@dataclass(frozen=True, slots=True)
class Objective:
    """Without prices it is the paper's: the shares of cores (2) and of links (3) in use, less the flows (1)."""

    prices: Prices | None = None
    reward: float = 1

    @classmethod
    def of_cost(cls, prices: Prices, flows: Sequence[Flow], allocation: Allocation) -> "Objective":
        """One flow more in time is worth more than any plan costs, so delay bounds come first."""
        cores = sum(allocation.nf_types[name].cores for flow in flows for name in flow.chain)
        segments_mbps = sum(flow.rate_mbps * (len(flow.chain) + 1) for flow in flows)
        dearest = prices.core_price * cores + prices.hop_price * segments_mbps * len(allocation.network.nodes)
        return cls(prices, 1 + dearest)

    def instance_cost(self, kind: NFType, host: Node) -> float:
        return kind.cores * self.prices.core_price if self.prices else kind.cores / host.cores

    def cost_per_mbps(self, link: Link) -> float:
        return self.prices.hop_price if self.prices else 1 / link.capacity_mbps

    def of_route(self, flow_id: str, allocation: Allocation) -> float:
        flow, route, links = allocation.flows[flow_id], allocation.routes[flow_id], allocation.network.neighbours
        used = sum(flow.rate_mbps * self.cost_per_mbps(links[a][b]) for a, b in pairwise(route.path))
        return used - self.reward * flow.is_met_by(route.delay_ms)

    def of_plan(self, allocation: Allocation) -> float:
        network, kinds = allocation.network, allocation.nf_types
        hosted = ((kinds[one.type], network.nodes[network.index[one.node]]) for one in allocation.instances.values())
        routes = sum(self.of_route(name, allocation) for name in allocation.routes)
        return sum(self.instance_cost(kind, host) for kind, host in hosted) + routes
