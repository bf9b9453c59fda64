"""Section IV-A2: a group's candidate nodes, which are those on its shortest paths and their neighbours."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cluspr.model import TOLERANCE, Flow, NFType, chain_delay_ms
from cluspr.network import Network


class Candidates:
    """Where a group's instances may go. Every flow must have a path. O(F P) for F flows with paths of P nodes."""

    def __init__(self, network: Network, flows: Sequence[Flow]) -> None:
        self.network = network
        self.flows = flows
        self.weight: Counter[str] = Counter()
        self.needs: defaultdict[str, set[str]] = defaultdict(set)  # The paper's "list" of each node.
        for flow in flows:
            for node in network.path(flow.src, flow.dst):
                self.weight[node] += 1
                self.needs[node].update(flow.chain)
        self._rings = [self.weight]
        for _ in range(2):
            self._rings.append(self._next_ring())

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """True, by node index, on the shortest paths and up to two hops from them."""
        mask = np.zeros(len(self.network.nodes), dtype=bool)
        mask[[self.network.index[node] for ring in self._rings for node in ring]] = True
        return mask

    def tiers(self, nf_type: str, active: str | None = None) -> Iterator[list[str]]:
        """Hosts, best first: on paths of flows that need the type, one hop away, then two hops away."""
        yield self._best(nf_type, active)
        yield [node for node in self._on_path if nf_type not in self.needs[node]] + self._near[0]
        yield self._near[1]

    def note_opened(self, nf_type: str, node: str) -> None:
        """The paper's weights do not change as instances are placed."""

    def _best(self, nf_type: str, active: str | None) -> list[str]:
        listed = [node for node in self._on_path if nf_type in self.needs[node]]
        return [active, *listed] if active in listed else listed

    @cached_property
    def beyond(self) -> list[str]:
        """The other hosts that the group can reach, nearest first."""
        network = self.network
        away_ms = network.delay_ms[[network.index[node] for node in self.weight]].min(axis=0)
        order = [index for index in np.argsort(away_ms, kind="stable").tolist() if away_ms[index] < np.inf]
        return [network.nodes[index].id for index in order if network.nodes[index].cores and not self.mask[index]]

    @cached_property
    def _on_path(self) -> list[str]:
        return self._ranked(self.weight)

    @cached_property
    def _near(self) -> list[list[str]]:
        return [self._ranked(ring) for ring in self._rings[1:]]

    def _ranked(self, weight: Counter[str]) -> list[str]:
        hosts = [node for name in weight if (node := self.network.nodes[self.network.index[name]]).cores]
        return [node.id for node in sorted(hosts, key=lambda node: (-weight[node.id], -node.cores))]

    def _next_ring(self) -> Counter[str]:
        """The nodes one hop further out. A node's weight is the sum of its inner neighbours' weights."""
        inside, ring = set().union(*self._rings), Counter[str]()
        for node, weight in self._rings[-1].items():
            for neighbour in self.network.neighbours[node]:
                if neighbour not in inside:
                    ring[neighbour] = ring.get(neighbour, 0) + weight
        return ring


class PrintedCandidates(Candidates):
    """Section IV-B to the letter: a path node hosts only the types in its list, and none is over two hops away.

    Nodes off the paths have no weight, so those with more cores go first.
    """

    def tiers(self, nf_type: str, active: str | None = None) -> Iterator[list[str]]:
        yield self._best(nf_type, active)
        yield from self._near

    @cached_property
    def beyond(self) -> list[str]:
        return []

    def _next_ring(self) -> Counter[str]:
        return Counter(dict.fromkeys(super()._next_ring(), 0))


class UnservedCandidates(Candidates):
    """A freer reading: a node's weight for a type counts only the flows that no instance has been placed for yet.

    A flow counts for one over the number of hosts within its delay bound, so tight flows draw instances (O4).
    """

    def __init__(self, network: Network, flows: Sequence[Flow], nf_types: Mapping[str, NFType]) -> None:
        super().__init__(network, flows)
        self._nf_types = nf_types
        to_hosts_ms = network.delay_ms[:, [index for index, node in enumerate(network.nodes) if node.cores]]
        self._worth = {}
        for flow in flows:
            budget_ms = flow.max_delay_ms + TOLERANCE - chain_delay_ms(flow.chain, nf_types)
            via_ms = to_hosts_ms[network.index[flow.src]] + to_hosts_ms[network.index[flow.dst]]
            # In whole millionths, so that taking a flow off a weight leaves no rounding behind.
            self._worth[flow.id] = 10**6 // max(int(np.count_nonzero(via_ms <= budget_ms)), 1)
        self._waiting: defaultdict[tuple[str, str], dict[str, Flow]] = defaultdict(dict)
        self._unserved: Counter[tuple[str, str]] = Counter()
        for flow in sorted(flows, key=lambda flow: -self._worth[flow.id]):
            for name in set(flow.chain):
                for node in network.path(flow.src, flow.dst):
                    self._waiting[name, node][flow.id] = flow
                    self._unserved[name, node] += self._worth[flow.id]

    def note_opened(self, nf_type: str, node: str) -> None:
        """Strike off the tightest flows through the node, as many as one instance serves."""
        free_mbps = self._nf_types[nf_type].rate_mbps + TOLERANCE
        for flow in list(self._waiting[nf_type, node].values()):
            free_mbps -= flow.rate_mbps * flow.chain.count(nf_type)
            if free_mbps < 0:
                break
            for crossed in self.network.path(flow.src, flow.dst):
                del self._waiting[nf_type, crossed][flow.id]
                self._unserved[nf_type, crossed] -= self._worth[flow.id]

    def _best(self, nf_type: str, active: str | None) -> list[str]:
        return sorted(super()._best(nf_type, None), key=lambda node: -self._unserved[nf_type, node])
