"""The hosts and links that the model offers each flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE, Flow, chain_delay_ms

Arc = tuple[str, str]

_NEAREST_HOSTS = 4


@dataclass(frozen=True, slots=True)
class Reach:
    """The hosts for each stage, and the links, that a flow can use and still be in time."""

    flow: Flow
    budget_ms: float
    hosts: list[list[str]]
    arcs: list[Arc]

    @property
    def host_variables(self) -> int:
        return 1 + sum(map(len, self.hosts))

    @property
    def variables(self) -> int:
        return self.host_variables + (len(self.hosts) + 1) * len(self.arcs)


def reaches(flows: Sequence[Flow], allocation: Allocation) -> Iterator[Reach]:
    """Whatever a route within the flow's delay bound can use, so no valid plan is left out."""
    network, kinds = allocation.network, allocation.nf_types
    links = [(a, b, link) for (a, b), link in network.arcs.items()]
    tails, heads = np.array([(network.index[a], network.index[b]) for a, b, _ in links], dtype=np.intp).reshape(-1, 2).T
    link_ms, capacity_mbps = np.array([(row[2].delay_ms, row[2].capacity_mbps) for row in links]).reshape(-1, 2).T
    for flow in flows:
        out_ms, back_ms = network.delay_ms[network.index[flow.src]], network.delay_ms[network.index[flow.dst]]
        budget_ms = flow.max_delay_ms + TOLERANCE - chain_delay_ms(flow.chain, kinds)
        limit_ms = min(budget_ms + 0.001 * len(out_ms), 1e300)  # Shortest paths are exact to 1 us a hop.
        near = out_ms + back_ms <= limit_ms
        usable = (out_ms[tails] + link_ms + back_ms[heads] <= limit_ms) & (capacity_mbps + TOLERANCE >= flow.rate_mbps)
        able = (network.hosts_for(kinds[name], flow.rate_mbps) for name in flow.chain)
        hosts = [[network.nodes[node].id for node in nodes if near[node]] for nodes in able]
        yield Reach(flow, budget_ms, hosts, [links[arc][:2] for arc in np.flatnonzero(usable)])


def narrow(reach: Reach, plans: Sequence[Allocation], cheapest: CheapestPaths) -> Reach:
    """Keep the flow's routes in `plans`, those plans' nearest hosts, and the cheapest and quickest paths between."""
    flow, network = reach.flow, plans[0].network
    detour = cheapest.costs[network.index[flow.src]] + cheapest.costs[:, network.index[flow.dst]]
    routes = [(plan, plan.routes[flow.id]) for plan in plans if flow.id in plan.routes]
    hosts = []
    for stage, (name, allowed) in enumerate(zip(flow.chain, reach.hosts, strict=True)):
        running = {one.node for plan in plans for one in plan.instances_of(name)}
        nearest = sorted(allowed, key=lambda node: (node not in running, detour[network.index[node]]))
        own = {plan.instances[route.instances[stage]].node for plan, route in routes}
        hosts.append([node for rank, node in enumerate(nearest) if rank < _NEAREST_HOSTS or node in own])
    arcs = {arc for _, route in routes for arc in pairwise(route.path)}
    for starts, ends in pairwise([[flow.src], *hosts, [flow.dst]]):
        for stops in product(starts, ends):
            arcs.update(pairwise(cheapest.walk(stops)), pairwise(network.walk(stops)))
    return replace(reach, hosts=hosts, arcs=[arc for arc in reach.arcs if arc in arcs])
