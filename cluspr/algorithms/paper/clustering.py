"""Section IV-A1: Kruskal's clusters of access nodes, Dunn's index, and the groups of flows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from cluspr.model import Flow
from cluspr.network import Network


def cluster_nodes(network: Network, clusters: int | None = None) -> dict[str, int]:
    """Each node's cluster (Algorithm 1). O(A^2 log A) for A access nodes.

    Access nodes are clustered by shortest-path delay, and any other node joins its nearest one. A network without
    access nodes has all its nodes clustered. Unless `clusters` is given, it is the number with the highest Dunn
    index, or 1 where that index is nowhere defined.
    """
    if not network.nodes:
        return {}
    access = [index for index, node in enumerate(network.nodes) if node.role == "access"]
    access = access or list(range(len(network.nodes)))
    delay_ms = network.delay_ms[:, access]
    # Parts that a failure has separated lie further apart than any that are connected.
    delay_ms = np.where(np.isfinite(delay_ms), delay_ms, 1e3 * (delay_ms[np.isfinite(delay_ms)].max() + 1))
    between_ms = delay_ms[access]
    chosen, best_index = np.zeros(len(access), dtype=np.intp), 0.0
    for count, labels, gap_ms, widest_ms in _kruskal(between_ms):
        if clusters is not None:
            if count <= clusters:
                chosen = labels
                break
        elif widest_ms > 0 and gap_ms / widest_ms > best_index:  # Equation 21.
            chosen, best_index = labels, gap_ms / widest_ms
    nearest = delay_ms.argmin(axis=1)
    nearest[access] = np.arange(len(access))
    numbered = np.unique(chosen, return_inverse=True)[1]
    return dict(zip(network.index, numbered[nearest].tolist(), strict=True))


def group_flows(flows: Iterable[Flow], cluster_of: Mapping[str, int]) -> list[list[Flow]]:
    """The flows within each cluster, and between each pair of clusters in either direction.

    Groups within a cluster come first, since they have the fewest nodes to choose from. Then larger groups do.
    """
    groups: defaultdict[frozenset[int], list[Flow]] = defaultdict(list)
    for flow in flows:
        groups[frozenset((cluster_of[flow.src], cluster_of[flow.dst]))].append(flow)
    return [groups[ends] for ends in sorted(groups, key=lambda ends: (len(ends), -len(groups[ends])))]


def _kruskal(between_ms: NDArray[np.float64]) -> Iterator[tuple[int, NDArray[np.intp], float, float]]:
    """Before each merge: how many clusters there are, their labels, the least gap and the widest diameter."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    # SciPy reads zero as "no edge". Adding one to every edge leaves the tree as it is.
    tree = minimum_spanning_tree(np.triu(between_ms + 1, 1)).tocoo()
    labels, widest_ms = np.arange(len(between_ms)), 0.0
    for merged, (_, a, b) in enumerate(sorted(zip(tree.data, tree.row, tree.col, strict=True))):
        yield len(labels) - merged, labels, between_ms[a, b], widest_ms
        first, second = labels == labels[a], labels == labels[b]
        widest_ms = max(widest_ms, between_ms[first][:, second].max())
        labels = np.where(second, labels[a], labels)
