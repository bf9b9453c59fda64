"""Sections IV-B and V-B: Algorithm 2, which packs a group's instances onto its candidate nodes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from cluspr.algorithms.paper.candidates import Candidates
from cluspr.algorithms.paper.headroom import Headroom
from cluspr.algorithms.paper.sizing import demand_mbps, popularity
from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE


class Placer:
    """Places one group after another. It lasts for one round of decisions, during which nothing leaves.

    With `share_above`, an instance whose free share is above that takes a group's load in place of a new one.
    No flow is routed yet, so free shares are estimates: they count what earlier groups are expected to bring.
    Consolidation looks for such an instance on the node whose turn it is. With `look_first`, as in iClusPR,
    all of the group's candidates are searched before anything is opened.

    With `split_load`, load that a shared instance has no room for goes on to the next. Without it, any instance that
    is free enough counts as taking it all. With `headroom`, a node whose room a larger instance needs
    is taken only if no other has any.

    Where cores grow with load, each instance is placed with those of the load that it is expected to get.
    """

    def __init__(
        self,
        allocation: Allocation,
        share_above: float | None = None,
        *,
        look_first: bool = False,
        split_load: bool = True,
        headroom: Headroom | None = None,
    ) -> None:
        self.allocation = allocation
        self.share_above = share_above
        self.look_first = look_first
        self._split_load, self._headroom = split_load, headroom
        self._full: set[tuple[str, str]] = set()
        self._promised_cores: defaultdict[str, float] = defaultdict(float)  # by node, for the loads to come
        self._free_mbps: defaultdict[str, dict[str, list[float]]] = defaultdict(dict)
        for instance in allocation.instances.values():
            self._free_mbps[instance.type].setdefault(instance.node, []).append(allocation.free_mbps(instance.id))

    def place(self, candidates: Candidates, counts: Mapping[str, int]) -> None:
        """Open up to `counts` instances. Types take turns, most popular first, which keeps each node diverse."""
        kinds, load_mbps = self.allocation.nf_types, demand_mbps(candidates.flows)
        users = popularity(candidates.flows)
        queue = sorted(counts, key=lambda name: (-users[name], -kinds[name].cores))
        active = None
        for turn in range(max(counts.values(), default=0)):
            for name in queue:
                if turn < counts[name]:
                    node = self._place_one(candidates, name, load_mbps[name] / counts[name], active)
                    if self._headroom:
                        self._headroom.note_placed(name, None if node is None else self.allocation.network.index[node])
                    active = node or active

    def _place_one(self, candidates: Candidates, name: str, load_mbps: float, active: str | None) -> str | None:
        """The node on which an instance was opened, if one was."""
        last_resort = None
        for shared, hosts in self._steps(candidates, name, active):
            if self.share_above is not None:
                load_mbps = self._share(name, load_mbps, shared, self.share_above)
                if load_mbps <= 0:
                    return None
            for node in hosts:
                if self._has_room(name, node, load_mbps):
                    if not self._headroom or self._headroom.allows(name, self.allocation.network.index[node]):
                        return self._open(candidates, name, node, load_mbps)
                    last_resort = last_resort or node
        return last_resort and self._open(candidates, name, last_resort, load_mbps)

    def _steps(self, candidates: Candidates, name: str, active: str | None) -> Iterator[tuple[list[str], list[str]]]:
        """In order of preference: nodes on which to share an instance, and failing that on which to open one."""
        if self.look_first:
            yield list(chain.from_iterable(candidates.tiers(name))), []
        for tier in candidates.tiers(name, active):
            if self.share_above is not None and not self.look_first:
                yield from (([node], [node]) for node in tier)
            else:
                yield tier, tier
        yield candidates.beyond, candidates.beyond

    def _share(self, name: str, load_mbps: float, nodes: Iterable[str], share_above: float) -> float:
        """Spread load over running instances that are free enough, and return what is left of it."""
        running, least_mbps = self._free_mbps[name], share_above * self.allocation.nf_types[name].rate_mbps
        for node in nodes:
            for position, free_mbps in enumerate(running.get(node, ())):
                if free_mbps > least_mbps + TOLERANCE:
                    running[node][position] = max(free_mbps - load_mbps, 0)
                    load_mbps -= free_mbps
                    if load_mbps <= TOLERANCE or not self._split_load:
                        return 0
        return load_mbps

    def _has_room(self, name: str, node: str, load_mbps: float) -> bool:
        if (name, node) in self._full or not self.allocation.can_host(name, node):
            self._full.add((name, node))
            return False
        if not self.allocation.grows:
            return True
        wanted = self.allocation.nf_types[name].holds(load_mbps)
        return self.allocation.lacks(node, wanted, {"cores": self._promised_cores[node]}) is None

    def _open(self, candidates: Candidates, name: str, node: str, load_mbps: float) -> str:
        self.allocation.open(name, node)
        self._promised_cores[node] += self.allocation.nf_types[name].cores_per_mbps * load_mbps
        candidates.note_opened(name, node)
        self._free_mbps[name].setdefault(node, []).append(self.allocation.nf_types[name].rate_mbps - load_mbps)
        return node
