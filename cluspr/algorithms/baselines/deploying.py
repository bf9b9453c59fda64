"""The "Deploying" baseline (Kuo et al., INFOCOM 2016), re-implemented from short descriptions of it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.baselines.hops import hop_counts
from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.common.least_cost import shortest_route
from cluspr.algorithms.paper.headroom import Headroom
from cluspr.algorithms.paper.routing import Router
from cluspr.algorithms.paper.sizing import minimum_counts
from cluspr.allocation import Allocation
from cluspr.model import Flow


def deploying(flows: Sequence[Flow], allocation: Allocation, *, stretch: float = 2) -> None:
    """Reuse first: each flow in turn opens as few instances as keep its path within `stretch` times the fewest hops.

    Once a type has Theorem 1's count, as ClusPR's has, its instances are reused however far away they are.
    """
    options.number("stretch", stretch, 1)
    network = allocation.network
    flows = servable(flows, allocation)
    hops, router = hop_counts(allocation), Router(allocation)
    budget = minimum_counts(flows, allocation.nf_types)
    headroom = Headroom(allocation, budget)
    # A host is struck off for a type when it first turns out to be full, or to be needed for a larger type.
    hosts = {name: np.array([node.cores > 0 for node in network.nodes]) for name in budget}
    for flow in flows:
        src, dst = network.index[flow.src], network.index[flow.dst]
        most_hops = stretch * hops[src, dst] + 0.5
        nodes = None
        while flow.chain:
            reusable = [router.has_room(name, flow.rate_mbps) for name in flow.chain]
            nodes = None
            if all(mask.any() for mask in reusable):
                nodes = shortest_route(hops, src, dst, [mask.nonzero()[0] for mask in reusable])
            if nodes and hops[[src, *nodes], [*nodes, dst]].sum() <= most_hops:
                break
            openable = [hosts[name] & (len(allocation.instances_of(name)) < budget[name]) for name in flow.chain]
            if not (opening := _next_opening(hops, src, dst, reusable, openable, most_hops)):
                break
            stage, node = opening
            name, host = flow.chain[stage], network.nodes[node].id
            if allocation.can_host(name, host, flow.rate_mbps) and headroom.allows(name, node):
                router.open(name, host)
                headroom.note_placed(name, node)
            else:
                hosts[name][node] = False
        router.admit(flow, router.instances_at(flow, nodes) if nodes else None)
    allocation.close_idle()


def _next_opening(
    hops: NDArray[np.float64],
    src: int,
    dst: int,
    reusable: Sequence[NDArray[np.bool_]],
    openable: Sequence[NDArray[np.bool_]],
    most_hops: float,
) -> tuple[int, int] | None:
    """The stage and node of a new instance on the route within `most_hops` that needs fewest. O(J^2 N^2).

    Where no route is that short, it is the route that needs fewest at any length.
    """
    if not any(mask.any() for mask in openable):
        return None
    # length[n, i] is the fewest hops to here[i] with n new instances, and first[n, i] encodes the first of them.
    here, size = np.array([src]), len(hops)
    length, first = np.zeros((1, 1)), np.full((1, 1), -1)
    for stage, (old, new) in enumerate(zip(reusable, openable, strict=True)):
        ahead = (old | new).nonzero()[0]
        if not len(ahead):
            return None
        totals = length[:, :, None] + hops[np.ix_(here, ahead)]
        reached, came = totals.min(1), np.take_along_axis(first, totals.argmin(1), 1)
        length, first = np.full((stage + 2, len(ahead)), np.inf), np.full((stage + 2, len(ahead)), -1)
        kept = old[ahead]
        length[:-1, kept], first[:-1, kept] = reached[:, kept], came[:, kept]
        length[1:, ~kept] = reached[:, ~kept]
        first[1:, ~kept] = np.where(came < 0, stage * size + ahead, came)[:, ~kept]
        here = ahead
    length += hops[here, dst]
    shortest = length.min(1)
    for allowed in (shortest <= most_hops, shortest < np.inf):
        if allowed.any():
            opened = allowed.argmax()
            return divmod(first[opened, length[opened].argmin()].item(), size) if opened else None
    return None
