"""Section IV-C: the routing phase, which gives each flow its instances."""

import math
from collections.abc import Sequence
from contextlib import suppress
from operator import getitem
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.admission import admit_anywhere
from cluspr.algorithms.paper.multistage import Ints, choose_route, workspace
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import TOLERANCE, Flow, Instance, NFType, Node, chain_delay_ms
from cluspr.network import Network

MOST_ROUTES_KEPT = 100


class _Chain(NamedTuple):
    kinds: Ints
    nf_delay_ms: float
    instances_by_node: list[dict[int, str]]
    route: Ints


class Router:
    """Routes flows over the running instances. It lasts for one round of decisions, during which nothing leaves.

    A vertex of the multi-stage graph is a node, which stands for its least loaded instance of the stage's type.
    """

    def __init__(self, allocation: Allocation, k: int = 3, balance: bool = True) -> None:
        self.allocation = allocation
        self.k = k
        self.balance = balance
        self._index, self._delay_ms = allocation.network.index, allocation.network.delay_ms
        self._kind = {name: number for number, name in enumerate(allocation.nf_types)}
        self._capacity_mbps = np.array([kind.rate_mbps for kind in allocation.nf_types.values()], float)
        self._loads = np.full((len(self._kind), len(self._index)), np.inf)
        self._least_loaded: dict[str, dict[int, str]] = {name: {} for name in self._kind}
        self._everywhere = np.ones(len(self._index), bool)
        self._chains: dict[tuple[str, ...], _Chain] = {}
        self._longest_chain = 0
        for instance in allocation.instances.values():
            self._consider(instance)

    def route(self, flow: Flow, candidates: NDArray[np.bool_] | None = None) -> None:
        """Admit the flow or reject it: on its group's `candidates` if they have room, or else anywhere."""
        instances = self.choose(flow, candidates)
        if instances is None and candidates is not None:
            instances = self.choose(flow)
        self.admit(flow, instances)

    def route_within(self, flow: Flow, candidates: NDArray[np.bool_]) -> None:
        """Admit the flow on its group's `candidates` and shortest paths between them, as the paper prints, or not."""
        if (instances := self.choose(flow, candidates)) is None:
            self.allocation.reject(flow, f"its group's instances do not have {flow.rate_mbps:g} Mbit/s free")
            return
        try:
            self.allocation.admit(flow, instances)
        except CapacityError as error:
            self.allocation.reject(flow, str(error))
        for name in instances:
            self._refresh(self.allocation.instances[name])

    def admit(self, flow: Flow, instances: Sequence[str] | None) -> None:
        """Admit the flow on these instances if it fits, or else on any, or reject it."""
        allocation = self.allocation
        if instances is not None:
            with suppress(CapacityError):  # A link is full, a node is passed twice, or a strict flow is late.
                allocation.admit(flow, instances)
        if flow.id not in allocation.routes:
            admit_anywhere(flow, allocation)
        if route := allocation.routes.get(flow.id):
            for name in route.instances:
                self._refresh(allocation.instances[name])

    def open(self, name: str, node: str) -> None:
        self._consider(self.allocation.open(name, node))

    def has_room(self, name: str, rate_mbps: float) -> NDArray[np.bool_]:
        """By node index, whether an instance of this type has that rate free."""
        kind = self._kind[name]
        return self._loads[kind] <= 1 - (rate_mbps - TOLERANCE) / self._capacity_mbps[kind]

    def instances_at(self, flow: Flow, nodes: Sequence[int]) -> list[str]:
        return [self._least_loaded[name][node] for name, node in zip(flow.chain, nodes, strict=True)]

    def choose(self, flow: Flow, candidates: NDArray[np.bool_] | None = None) -> list[str] | None:
        """The instances that the paper's rule picks among those with room, or None if a stage has none."""
        kinds, nf_delay_ms, names, route = self._chains.get(flow.chain) or self._describe(flow.chain)
        found = not names or choose_route(
            self._delay_ms,
            self._loads,
            self._everywhere if candidates is None else candidates,
            kinds,
            self._capacity_mbps,
            flow.rate_mbps - TOLERANCE,
            self._index[flow.src],
            self._index[flow.dst],
            # Without balancing no route counts as in time, so the shortest is taken.
            flow.max_delay_ms + TOLERANCE - nf_delay_ms if self.balance else -math.inf,
            self.k,
            self._workspace,
            route,
        )
        return list(map(getitem, names, route.tolist())) if found else None

    def _describe(self, chain: tuple[str, ...]) -> _Chain:
        if len(chain) > self._longest_chain:
            self._longest_chain, self._workspace = len(chain), workspace(len(self._index), len(chain), self.k)
        described = self._chains[chain] = _Chain(
            np.array([self._kind[name] for name in chain], np.int64),
            chain_delay_ms(chain, self.allocation.nf_types),
            [self._least_loaded[name] for name in chain],
            np.empty(len(chain), np.int64),
        )
        return described

    def _refresh(self, used: Instance) -> None:
        grows = self.allocation.grows  # Then all on a node share its cores.
        self._loads[slice(None) if grows else self._kind[used.type], self._index[used.node]] = np.inf
        for instance in self.allocation.instances_on(used.node):
            if grows or instance.type == used.type:
                self._consider(instance)

    def _consider(self, instance: Instance) -> None:
        allocation, kind, node = self.allocation, self._kind[instance.type], self._index[instance.node]
        nf_type = allocation.nf_types[instance.type]
        load = allocation.load_mbps(instance.id) / nf_type.rate_mbps
        if nf_type.cores_per_mbps:  # It is as full as its node's cores make it.
            load = 1 - allocation.free_mbps(instance.id) / nf_type.rate_mbps
        if load < self._loads.item(kind, node):
            self._loads[kind, node], self._least_loaded[instance.type][node] = load, instance.id


def warm() -> None:
    """Compile the router, or load it from the cache, so that no flow waits for that."""
    allocation = Allocation(Network([Node("a", "edge")], []), [NFType("nf")])
    Router(allocation).choose(Flow("f", "a", "a", ("nf",), 1))
