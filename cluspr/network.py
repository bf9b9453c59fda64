"""A network's shortest paths. The engine and the switches' rules both take theirs from here, so ties fall alike."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cluspr.errors import CapacityError
from cluspr.model import TOLERANCE, Link, NFType, Node, lacking, route_delay_ms

# A link weighs its delay in whole microseconds times this, plus one. Sums are then exact, and of
# two paths with equal delay the one with fewer hops wins, so zero-delay links cannot make a loop.
_HOPS_PER_MICROSECOND = 2**14
# Up to here Floyd and Warshall take a few milliseconds, which is far less than importing SciPy does.
_MOST_NODES_WITHOUT_SCIPY = 150


class Network:
    """An immutable view of nodes and working links. Matrices are indexed by `index[node id]`.

    A `barred` node forwards traffic, but shows no resources, and the instances that still run there take no new flow.
    """

    def __init__(self, nodes: Sequence[Node], links: Iterable[Link], barred: Iterable[str] = ()) -> None:
        self.barred = frozenset(barred)
        self.nodes = tuple(Node(node.id, node.role) if node.id in self.barred else node for node in nodes)
        self.links = tuple(links)
        self.index = {node.id: position for position, node in enumerate(self.nodes)}
        self.neighbours: dict[str, dict[str, Link]] = {node.id: {} for node in self.nodes}
        for link in self.links:
            self.neighbours[link.a][link.b] = self.neighbours[link.b][link.a] = link
        # Each direction of each link.
        self.arcs = {(a, b): link for a, neighbours in self.neighbours.items() for b, link in neighbours.items()}
        self._paths: dict[tuple[str, str], tuple[str, ...]] = {}
        self._offers: dict[tuple[str, ...], NDArray[np.float64]] = {}
        self._most_load_mbps: dict[NFType, NDArray[np.float64]] = {}
        self._reaches_host: dict[NFType, NDArray[np.bool_]] = {}

    def without(self, links: Iterable[tuple[str, str]] = (), nodes: Iterable[str] = ()) -> "Network":
        """The network after failures. A failed node keeps its index, but has no links and hosts nothing."""
        cut, dead = {frozenset(ends) for ends in links}, set(nodes)
        return Network(
            [Node(node.id, node.role) if node.id in dead else node for node in self.nodes],
            [link for link in self.links if (ends := frozenset((link.a, link.b))) not in cut and not ends & dead],
            self.barred,
        )

    def barring(self, nodes: Iterable[str]) -> "Network":
        """The same network, with these nodes barred as well."""
        return Network(self.nodes, self.links, self.barred.union(nodes))

    def hosts_for(self, kind: NFType, load_mbps: float = 0) -> list[int]:
        """The indexes of the nodes that are large enough for an instance of this type, with this load."""
        return np.flatnonzero(self.most_load_mbps(kind) >= load_mbps - TOLERANCE).tolist()

    def offers(self, resources: tuple[str, ...]) -> NDArray[np.float64]:
        """What each node has, with a column for each of these resources. It is -1 for a node that hosts nothing."""
        if resources not in self._offers:
            rows = [[node.offers().get(name, 0) if node.cores else -1 for name in resources] for node in self.nodes]
            table = self._offers[resources] = np.array(rows, float).reshape(-1, len(resources))
            table.flags.writeable = False
        return self._offers[resources]

    def most_load_mbps(self, kind: NFType) -> NDArray[np.float64]:
        """By node, the load that it has cores for on one instance that runs there alone, or -1 if none fits."""
        if kind not in self._most_load_mbps:
            idle = kind.holds()
            fits = [node.cores > 0 and lacking(node.offers(), idle) is None for node in self.nodes]
            spare = np.array([max(node.cores - kind.cores, 0) for node in self.nodes], float)
            self._most_load_mbps[kind] = np.where(
                fits, spare / kind.cores_per_mbps if kind.cores_per_mbps else np.inf, -1
            )
        return self._most_load_mbps[kind]

    def reaches_host(self, src: str, kind: NFType) -> bool:
        """Whether a path leads from `src` to one of `hosts_for(kind)`."""
        if (reaches := self._reaches_host.get(kind)) is None:
            reaches = self._reaches_host[kind] = np.isfinite(self.delay_ms[self.hosts_for(kind)]).sum(axis=0) > 0
        return reaches.item(self.index[src])

    @cached_property
    def next_hop(self) -> NDArray[np.int32]:
        """`next_hop[a, b]` is the node after a on the way to b, or -1 if there is none. O(N L log N).

        Among equal paths the neighbour with the lowest index wins. A failure therefore
        changes only the paths that crossed it.
        """
        size = len(self.nodes)
        arcs = sorted(
            (self.index[a], self.index[b], round(link.delay_ms * 1000) * _HOPS_PER_MICROSECOND + 1.0)
            for (a, b), link in self.arcs.items()
        )
        hops = np.full((size, size), -1, dtype=np.int32)
        if arcs:
            tails, heads, weights = zip(*arcs, strict=True)
            ends = np.array([tails, heads], dtype=np.int32)
            distance = _distances(size, ends, np.array(weights))
            reachable = np.isfinite(distance)
            for tail, head, weight in reversed(arcs):
                hops[tail, (distance[head] + weight == distance[tail]) & reachable[tail]] = head
        hops.flags.writeable = False
        return hops

    @cached_property
    def delay_ms(self) -> NDArray[np.float64]:
        """`delay_ms[a, b]` is the delay of `path(a, b)`, or infinity if there is none."""
        size = len(self.nodes)
        direct = np.zeros((size, size))
        for (a, b), link in self.arcs.items():
            direct[self.index[a], self.index[b]] = link.delay_ms
        here, target = np.indices((size, size), sparse=True)
        ahead = np.where(self.next_hop < 0, here, self.next_hop)
        total = direct[here, ahead]
        # Pointer doubling: each round covers twice as many hops of every path.
        while not np.array_equal(further := ahead[ahead, target], ahead):
            total, ahead = total + total[ahead, target], further
        total[ahead != target] = np.inf
        total.flags.writeable = False
        return total

    @cached_property
    def least_delay_ms(self) -> NDArray[np.float64]:
        """The least delay of any path. `path` is chosen on rounded delays, and can take up to 1 us a hop longer."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        ends = np.array([(self.index[link.a], self.index[link.b]) for link in self.links], np.int32).reshape(-1, 2)
        delays_ms = np.array([link.delay_ms for link in self.links], float)
        graph = csr_array((delays_ms, tuple(ends.T)), shape=(len(self.nodes), len(self.nodes)))
        return np.asarray(dijkstra(graph, directed=False))

    def shortest_delay_ms(self, src: str, dst: str) -> float:
        return float(self.delay_ms[self.index[src], self.index[dst]])

    def path(self, src: str, dst: str) -> tuple[str, ...]:
        """The shortest path, both ends included. Raises CapacityError if there is none."""
        if (known := self._paths.get((src, dst))) is not None:
            return known
        here, target = self.index[src], self.index[dst]
        crossed = [src]
        while here != target:
            here = self.next_hop.item(here, target)
            if here < 0:
                raise CapacityError(f"no working path leads from {src} to {dst}")
            crossed.append(self.nodes[here].id)
        path = self._paths[src, dst] = tuple(crossed)
        return path

    def link_delay_ms(self, a: str, b: str) -> float:
        return self.neighbours[a][b].delay_ms

    def path_delay_ms(self, path: Sequence[str]) -> float:
        return route_delay_ms(path, (), self.link_delay_ms, {})

    def walk(self, stops: Sequence[str]) -> tuple[str, ...]:
        """Shortest paths from each stop to the next, joined."""
        crossed = [stops[0]]
        for start, end in pairwise(stops):
            crossed += self.path(start, end)[1:]
        return tuple(crossed)


def _distances(size: int, ends: NDArray[np.int32], weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """Between all nodes, over arcs from `ends[0]` to `ends[1]`. With whole weights both methods agree exactly."""
    if size > _MOST_NODES_WITHOUT_SCIPY:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        return np.asarray(dijkstra(csr_array((weights, tuple(ends)), shape=(size, size))))
    distance = np.full((size, size), np.inf)
    distance[tuple(ends)] = weights
    np.fill_diagonal(distance, 0)
    for via in range(size):
        np.minimum(distance, distance[:, via, None] + distance[via], out=distance)
    return distance
