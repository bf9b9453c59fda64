"""The E2 baseline (Palkar et al., SOSP 2015), re-implemented from the paper's description of it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from cluspr.algorithms.baselines.hops import hop_counts
from cluspr.algorithms.baselines.kernighan_lin import Partition
from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.common.resources import free_on, held_by
from cluspr.algorithms.paper.headroom import Headroom
from cluspr.algorithms.paper.routing import Router
from cluspr.algorithms.paper.sizing import demand_mbps, minimum_counts
from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE, Flow
from cluspr.network import Network


def e2(flows: Sequence[Flow], allocation: Allocation, *, locality: bool = True) -> None:
    """Split each type's load evenly over Theorem 1's instances, then partition those over the nodes.

    The partition minimises the traffic on links, that to and from the flows' own ends included. With
    `locality` an instance's share is of flows whose ends are near each other, and without it of flows as listed.
    """
    network, kinds = allocation.network, allocation.nf_types
    flows = servable(flows, allocation)
    if options.switch("locality", locality):
        flows = _neighbours_together(flows, network)
    counts = minimum_counts(flows, kinds)
    names = [name for name, count in counts.items() for _ in range(count)]
    chains = _even_split(flows, counts)

    hops = hop_counts(allocation)
    hops = np.where(np.isfinite(hops), hops, 1000 * len(hops))
    traffic_mbps: list[defaultdict[int, float]] = [defaultdict(float) for _ in names]
    to_ends = np.zeros((len(names), len(hops)))
    for flow, chain in zip(flows, chains, strict=True):
        if chain:
            to_ends[chain[0]] += flow.rate_mbps * hops[network.index[flow.src]]
            to_ends[chain[-1]] += flow.rate_mbps * hops[network.index[flow.dst]]
        for a, b in pairwise(chain):
            if a != b:
                traffic_mbps[a][b] += flow.rate_mbps
                traffic_mbps[b][a] += flow.rate_mbps
    sizes = {name: held_by(allocation, name, load / counts[name]) for name, load in demand_mbps(flows).items()}
    needs = np.array([sizes[name] for name in names]).reshape(-1, len(allocation.resources))
    partition = Partition(hops, traffic_mbps, to_ends, needs, free_on(allocation))
    # Types take turns, so that each gets its share if the nodes run out.
    headroom = Headroom(allocation, counts)
    for vertex in np.argsort([(turn + 0.5) / count for count in counts.values() for turn in range(count)]).tolist():
        fitting = partition.nodes_with_room(vertex)
        node = next((node for node in fitting if headroom.allows(names[vertex], node)), fitting[0] if fitting else None)
        headroom.note_placed(names[vertex], node)
        if node is not None:
            partition.move(vertex, node)
    partition.improve()

    opened = [
        allocation.open(name, network.nodes[node].id).id if node >= 0 else None
        for name, node in zip(names, partition.node.tolist(), strict=True)
    ]
    router, overflow = Router(allocation), []
    for flow, chain in zip(flows, chains, strict=True):
        own = [name for position in chain if (name := opened[position])]
        if len(own) == len(chain) and all(allocation.free_mbps(name) + TOLERANCE >= flow.rate_mbps for name in own):
            router.admit(flow, own)
        else:
            overflow.append(flow)
    for flow in overflow:
        router.admit(flow, None)
    allocation.close_idle()


def _neighbours_together(flows: Sequence[Flow], network: Network) -> list[Flow]:
    """Flows in an order that keeps near ends together, so that an instance's even share is a local one."""
    rank: dict[str, int] = {}
    unvisited = np.ones(len(network.nodes), dtype=bool)
    here = 0
    for step in range(len(network.nodes)):  # A nearest-neighbour tour.
        left = unvisited.nonzero()[0]
        here = left[network.delay_ms[here, left].argmin()]
        rank[network.nodes[here].id], unvisited[here] = step, False
    return sorted(flows, key=lambda flow: sorted((rank[flow.src], rank[flow.dst])))


def _even_split(flows: Sequence[Flow], counts: Mapping[str, int]) -> list[list[int]]:
    """Each flow's instances, numbered type after type. Consecutive flows share one until it has its even share."""
    total_mbps, passed_mbps = demand_mbps(flows), dict.fromkeys(counts, 0.0)
    first = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
    chains: list[list[int]] = []
    for flow in flows:
        chains.append([])
        for name in flow.chain:
            share = (passed_mbps[name] + flow.rate_mbps / 2) / (total_mbps[name] or 1)
            chains[-1].append(first[name] + min(int(share * counts[name]), counts[name] - 1))
            passed_mbps[name] += flow.rate_mbps
    return chains
