"""Flows and a network as arrays. Hosts come first among the nodes, and the tightest flows first among the flows."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.model import TOLERANCE, Flow, NFType, chain_delay_ms
from cluspr.network import Network

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# Stands for an infinite delay, so that sums and differences stay numbers.
UNREACHABLE_MS = 1e9
# Half the ledger's, so that rounding never makes it refuse what the search accepted.
SLACK = TOLERANCE / 2
# With fewer flows, one miss is more than half a point, which a modest stretch or one in time is not worth.
FEWEST_FLOWS_GUARDED = 200


class Substrate:
    """The network and the NF types as arrays. The nodes numbered below `host_count` can run instances.

    `delay_ms` has the delays of the network's own paths or, if `exact`, the least that any path has. `room` (by host),
    `size` and `per_mbps` (by type) have a column for each of `resources`: cores, memory, and then the named ones.
    """

    def __init__(self, network: Network, nf_types: Iterable[NFType], exact: bool = False) -> None:
        self.network = network
        self.kinds = tuple(nf_types)
        self.kind_index = {kind.name: number for number, kind in enumerate(self.kinds)}
        self._kind_named = {kind.name: kind for kind in self.kinds}
        self.nodes = sorted(network.nodes, key=lambda node: node.cores <= 0)
        self.index = {node.id: number for number, node in enumerate(self.nodes)}
        self.host_count = sum(node.cores > 0 for node in self.nodes)
        order = [network.index[node.id] for node in self.nodes]
        delay_ms = network.least_delay_ms if exact else network.delay_ms
        self.delay_ms: Floats = np.minimum(delay_ms[np.ix_(order, order)], UNREACHABLE_MS)
        self.resources = ("cores", "memory_gb", *sorted({name for kind in self.kinds for name in kind.needs}))
        self.room = self._columns((n.cores, n.memory_gb, n.resources) for n in self.nodes[: self.host_count])
        self.size = self._columns((kind.cores, kind.memory_gb, kind.needs) for kind in self.kinds)
        self.per_mbps = self._columns((kind.cores_per_mbps, 0, {}) for kind in self.kinds)
        self.unit_mbps = np.array([kind.rate_mbps for kind in self.kinds], float)
        self.fits: NDArray[np.bool_] = np.all(self.size[:, None] <= self.room[None] + SLACK, axis=2)

    def _columns(self, owners: Iterable[tuple[float, float, Mapping[str, float]]]) -> NDArray[Any]:
        rows = [(*usual, *(named.get(name, 0) for name in self.resources[2:])) for *usual, named in owners]
        return np.array(rows, float).reshape(-1, len(self.resources))

    def processing_ms(self, flow: Flow) -> float:
        return chain_delay_ms(flow.chain, self._kind_named)

    def limit_ms(self, flow: Flow) -> float:
        """The most link delay with which the flow is met."""
        return min(flow.max_delay_ms - self.processing_ms(flow) + SLACK, UNREACHABLE_MS / 2)

    def slack_ms(self, flow: Flow) -> float:
        return self.limit_ms(flow) - self.delay_ms.item(self.index[flow.src], self.index[flow.dst])

    @cached_property
    def arcs(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Tail, head, delay and capacity of each direction of each link, sorted by tail."""
        rows = sorted(
            (self.index[a], self.index[b], link.delay_ms, link.capacity_mbps)
            for (a, b), link in self.network.arcs.items()
        )
        tail, head, delay_ms, capacity_mbps = np.array(rows, float).reshape(-1, 4).T
        return tail.astype(np.int64), head.astype(np.int64), delay_ms, capacity_mbps

    @cached_property
    def twin(self) -> Ints:
        """For each arc of a shared link the arc the other way, and -1 for the rest."""
        ends = list(zip(self.arcs[0].tolist(), self.arcs[1].tolist(), strict=True))
        number = {pair: arc for arc, pair in enumerate(ends)}
        links = (self.network.neighbours[self.nodes[a].id][self.nodes[b].id] for a, b in ends)
        return np.array(
            [number[b, a] if link.shared else -1 for (a, b), link in zip(ends, links, strict=True)], np.int64
        )

    def with_twins(self, by_arc: Floats) -> Floats:
        """Each arc's value plus that of its twin, if it has one."""
        return by_arc + np.where(self.twin >= 0, by_arc[self.twin], 0)

    def cheapest_paths(self, arc_prices: Floats, sources: Ints | None = None) -> CheapestPaths:
        return CheapestPaths(self.index, *self.arcs[:2], arc_prices, sources)


class Problem:
    """Flows to serve. A stage is one NF of one flow's chain; flow f has stages `first[f]` to `first[f + 1]`."""

    def __init__(self, substrate: Substrate, flows: Sequence[Flow]) -> None:
        self.substrate = substrate
        self.flows = sorted(flows, key=substrate.slack_ms)
        self.src = np.array([substrate.index[flow.src] for flow in self.flows], np.int64)
        self.dst = np.array([substrate.index[flow.dst] for flow in self.flows], np.int64)
        self.rate_mbps = np.array([flow.rate_mbps for flow in self.flows], float)
        self.limit_ms = np.array([substrate.limit_ms(flow) for flow in self.flows], float)
        self.strict = np.array([flow.strict for flow in self.flows], bool)
        self.shortest_ms = substrate.delay_ms[self.src, self.dst]
        self.length = np.array([len(flow.chain) for flow in self.flows], np.int64)
        self.first = np.concatenate([[0], np.cumsum(self.length)])
        self.stage_flow = np.repeat(np.arange(len(self.flows)), self.length)
        self.stage_kind = np.array([substrate.kind_index[name] for flow in self.flows for name in flow.chain], np.int64)
        self.stage_mbps = self.rate_mbps[self.stage_flow]

    @cached_property
    def demand_mbps(self) -> Floats:
        """The load on each NF type."""
        return np.bincount(self.stage_kind, self.stage_mbps, len(self.substrate.kinds)).astype(float)

    @cached_property
    def largest_mbps(self) -> Floats:
        """The rate of each NF type's largest flow."""
        rates_mbps = np.zeros(len(self.substrate.kinds))
        np.maximum.at(rates_mbps, self.stage_kind, self.stage_mbps)
        return rates_mbps

    @cached_property
    def minimum(self) -> Ints:
        """Theorem 1's instance count for each NF type."""
        counts = np.ceil(self.demand_mbps / self.substrate.unit_mbps - 1e-9).astype(np.int64)
        return np.maximum(counts, np.bincount(self.stage_kind, minlength=len(counts)) > 0)

    @cached_property
    def per_ms(self) -> Floats:
        """What a millisecond adds to each flow's normalised delay.

        A flow with no shortest delay has no normalised delay; a small weight keeps it from wandering.
        """
        least_ms = shortest_counted_ms(self.shortest_ms)
        return np.where(self.shortest_ms > 0, 1 / np.maximum(self.shortest_ms, least_ms), 0.01 / least_ms)

    @cached_property
    def quickest_ms(self) -> Floats:
        """No route of each flow is quicker than this: by way of the nearest host, if it has a chain."""
        nearest_ms = np.array([self.via_ms(flow).min(initial=np.inf) for flow in range(len(self.flows))])
        return np.where(self.length > 0, nearest_ms, self.shortest_ms)

    @cached_property
    def fullest_link(self) -> float:
        """The highest share of a link's capacity that the flows would take on their shortest paths."""
        _, _, delay_ms, capacity_mbps = self.substrate.arcs
        loads_mbps = self.substrate.cheapest_paths(delay_ms).loads_mbps(self.src, self.dst, self.rate_mbps)
        return float((self.substrate.with_twins(loads_mbps) / capacity_mbps).max(initial=0))

    def stretched_ms(self, stretch: float) -> Floats:
        """The link delay at which each flow has this stretch, or the least that it can have if that is more.

        Among few flows, it is also no less than what a flow's bound allows.
        """
        processing_ms = np.array([self.substrate.processing_ms(flow) for flow in self.flows])
        delay_ms = np.maximum(stretch * self.shortest_ms - processing_ms, self.quickest_ms)
        if len(self.flows) < FEWEST_FLOWS_GUARDED:
            delay_ms = np.maximum(delay_ms, self.limit_ms)
        return np.where(self.shortest_ms > 0, delay_ms + SLACK, np.inf)

    def via_ms(self, flow: int) -> Floats:
        """The flow's delay by way of each host."""
        delay_ms = self.substrate.delay_ms
        return (delay_ms[self.src[flow]] + delay_ms[self.dst[flow]])[: self.substrate.host_count]


def shortest_counted_ms(shortest_ms: Floats) -> float:
    """Shorter paths count as this long, so that one flow between close neighbours cannot outweigh many delay bounds."""
    usual_ms = shortest_ms[(shortest_ms > 0) & (shortest_ms < UNREACHABLE_MS)]
    return float(usual_ms.mean()) / 12 if len(usual_ms) else 1.0
