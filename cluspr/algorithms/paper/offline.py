"""Section IV: ClusPR, which clusters, places and routes with every flow known."""

from collections.abc import Sequence
from typing import Any

from cluspr.algorithms.common import options
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.paper.candidates import Candidates, PrintedCandidates, UnservedCandidates
from cluspr.algorithms.paper.clustering import cluster_nodes, group_flows
from cluspr.algorithms.paper.phases import READINGS, place_groups, route_flows
from cluspr.algorithms.paper.routing import MOST_ROUTES_KEPT, Router
from cluspr.algorithms.paper.routing_order import ORDERS, routing_order
from cluspr.algorithms.paper.sizing import minimum_counts, proportional_counts
from cluspr.allocation import Allocation
from cluspr.model import Flow

SIZINGS = ("one-group", "proportional", "per-group")
WEIGHTS = ("paths", "unserved")


def cluspr(
    flows: Sequence[Flow],
    allocation: Allocation,
    *,
    reading: str = "improved",
    sizing: str | None = None,
    clusters: int | None = None,
    threshold: float = 0.5,
    utilisation: float = 1,
    weights: str = "paths",
    k: int = 3,
    balance: bool = True,
    order: str | None = None,
) -> dict[str, Any]:
    """Place and route `flows`. It draws no random number. The reading sets `sizing` and `order`, unless given."""
    printed = options.choice("reading", reading, READINGS) == "printed"
    if sizing is None:
        sizing = "proportional" if printed else "one-group"
    if order is None:
        order = "listed" if printed else "tightest"
    options.choice("sizing", sizing, SIZINGS)
    options.choice("weights", weights, WEIGHTS)
    options.number("threshold", threshold, 0, 1)
    options.number("utilisation", utilisation, 0.01, 1)
    options.whole_number("k", k, 1, MOST_ROUTES_KEPT)
    options.switch("balance", balance)
    options.choice("order", order, ORDERS)
    if clusters is not None:
        options.whole_number("clusters", clusters, 1)
    network, kinds = allocation.network, allocation.nf_types
    flows = servable(flows, allocation)
    cluster_of = cluster_nodes(network, 1 if sizing == "one-group" else clusters)
    groups = group_flows(flows, cluster_of)
    if sizing == "proportional":
        counts = proportional_counts(groups, minimum_counts(flows, kinds, utilisation))
    else:
        counts = [minimum_counts(group, kinds, utilisation) for group in groups]

    candidates = [
        UnservedCandidates(network, group, kinds)
        if weights == "unserved"
        else (PrintedCandidates if printed else Candidates)(network, group)
        for group in groups
    ]
    share_above = 1 - threshold if sizing == "per-group" else None
    masks = place_groups(allocation, candidates, counts, share_above, printed=printed)
    placed = len(allocation.instances)

    route_flows(Router(allocation, k, balance), routing_order(flows, allocation, order), masks, printed=printed)
    # Some instances may have been meant for flows that did not fit.
    if len(allocation.routes) < len(flows) and not printed:
        allocation.close_idle()
    return {
        "sizing": sizing,
        "clusters": len(set(cluster_of.values())),
        "groups": len(groups),
        "sized_instances": sum(sum(own.values()) for own in counts),
        "placed_instances": placed,
    }
