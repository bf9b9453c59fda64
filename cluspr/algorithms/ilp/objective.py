"""What the ILP minimises: a cost for cores, servers and links, less a reward for each flow in time."""

from collections.abc import Iterable, Sequence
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
        cores = sum(allocation.nf_types[name].holds(flow.rate_mbps)["cores"] for flow in flows for name in flow.chain)
        servers = sum(node.cores > 0 for node in allocation.network.nodes)
        segments_mbps = sum(flow.rate_mbps * (len(flow.chain) + 1) for flow in flows)
        dearest = prices.core_price * cores + prices.hop_price * segments_mbps * len(allocation.network.nodes)
        return cls(prices, 1 + dearest + prices.server_price * servers)

    @property
    def server_cost(self) -> float:
        return self.prices.server_price if self.prices else 0

    def cost_of_cores(self, cores: float, host: Node) -> float:
        return cores * self.prices.core_price if self.prices else cores / host.cores

    def cost_per_mbps(self, link: Link) -> float:
        return self.prices.hop_price if self.prices else 1 / link.capacity_mbps

    def of_route(self, flow_id: str, allocation: Allocation) -> float:
        flow, route, links = allocation.flows[flow_id], allocation.routes[flow_id], allocation.network.neighbours
        used = sum(flow.rate_mbps * self.cost_per_mbps(links[a][b]) for a, b in pairwise(route.path))
        for kind, host in _hosted(route.instances if allocation.grows else (), allocation):
            used += self.cost_of_cores(kind.cores_per_mbps * flow.rate_mbps, host)
        return used - self.reward * flow.is_met_by(route.delay_ms)

    def of_plan(self, allocation: Allocation) -> float:
        hosted = _hosted(allocation.instances, allocation)
        servers = self.server_cost * len({host.id for _, host in hosted})
        routes = sum(self.of_route(name, allocation) for name in allocation.routes)
        return sum(self.cost_of_cores(kind.cores, host) for kind, host in hosted) + routes + servers


def _hosted(instance_ids: Iterable[str], allocation: Allocation) -> list[tuple[NFType, Node]]:
    network, instances = allocation.network, (allocation.instances[name] for name in instance_ids)
    return [(allocation.nf_types[one.type], network.nodes[network.index[one.node]]) for one in instances]
