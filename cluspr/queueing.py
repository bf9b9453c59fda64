"""How long Poisson packets wait at instances and on links. docs/queues.md gives the formulas and their sources."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from cluspr.model import TOLERANCE, Flow, Instance, Move, NFType, Route, priorities_of
from cluspr.network import Network

FRAME_BYTES = 1400


@dataclass(frozen=True, slots=True)
class Place:
    """The wait of one priority at an instance, or on a link from one node to the next. `load` is the share booked."""

    at: str | tuple[str, str]
    load: float
    priority: int
    mean_ms: float
    variance_ms2: float


@dataclass(frozen=True, slots=True)
class Wait:
    """What a flow's packets wait in all. It is infinite for a flow that is served last by a queue that is full."""

    mean_ms: float
    p99_ms: float
    places: tuple[Place, ...]


def predict_waits(
    network: Network,
    nf_types: Mapping[str, NFType],
    instances: Mapping[str, Instance],
    flows: Mapping[str, Flow],
    routes: Mapping[str, Route | Move],
    frame_bytes: float = FRAME_BYTES,
) -> dict[str, Wait]:
    """The wait of each flow in `routes`, while all of them send at their booked rates."""
    queues: dict[str | tuple[str, str], _Queue] = {}
    visits: dict[str, list[tuple[_Queue, int]]] = {}
    for name, route in routes.items():
        rate_mbps, passed = flows[name].rate_mbps, visits.setdefault(name, [])
        for at, capacity_mbps, priority in _stops(network, nf_types, instances, route):
            queue = queues.get(at) or queues.setdefault(at, _Queue(at, capacity_mbps, frame_bytes))
            queue.booked_mbps[priority] += rate_mbps
            # Only a queue that is no faster has spaced the packets enough to matter here.
            for earlier, _ in reversed(passed):
                if earlier.capacity_mbps <= capacity_mbps:
                    queue.fed_mbps[earlier] += rate_mbps
                    break
            passed.append((queue, priority))
    found = {(queue, place.priority): place for queue in queues.values() for place in queue.places()}
    return {name: _total(tuple(map(found.__getitem__, passed))) for name, passed in visits.items()}


def wait_moments(service_ms: float, load: float, ahead: float, own: float) -> tuple[float, float]:
    """The mean and the variance of a priority's wait in an M/D/1 queue that does not interrupt a packet.

    `load` is that of all priorities, `ahead` that of those served earlier, and `own` this one's.
    """
    before, after = 1 - ahead, 1 - ahead - own
    if after <= TOLERANCE:
        return math.inf, math.inf
    mean_ms = min(load, 1) * service_ms / 2 / (before * after)
    square_ms2 = mean_ms * service_ms / before * (2 / 3 + (ahead + own) / after + ahead / before)
    return mean_ms, square_ms2 - mean_ms**2


@dataclass(eq=False, slots=True)
class _Queue:
    at: str | tuple[str, str]
    capacity_mbps: float
    frame_bytes: float
    booked_mbps: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    fed_mbps: defaultdict["_Queue", float] = field(default_factory=lambda: defaultdict(float))

    @property
    def service_ms(self) -> float:
        return self.frame_bytes * 8 / 1000 / self.capacity_mbps

    @property
    def total_mbps(self) -> float:
        return sum(self.booked_mbps.values())

    def places(self) -> Iterator[Place]:
        load, ahead = self.total_mbps / self.capacity_mbps, 0.0
        for priority, rate_mbps in sorted(self.booked_mbps.items()):
            own = rate_mbps / self.capacity_mbps
            mean_ms, variance_ms2 = wait_moments(self.service_ms, load, ahead, own)
            left = self._randomness_left()
            if left <= TOLERANCE:
                mean_ms = variance_ms2 = 0.0
            else:
                mean_ms, variance_ms2 = left * mean_ms, left**2 * variance_ms2
            yield Place(self.at, load, priority, mean_ms, variance_ms2)
            ahead += own

    def _plain_wait_ms(self) -> float:
        load = min(self.total_mbps / self.capacity_mbps, 1 - 1e-6)
        return wait_moments(self.service_ms, load, 0, load)[0]

    def _randomness_left(self) -> float:
        """Packets that left one queue together have waited for each other there, and do not do so again."""
        own_ms, total_mbps = self._plain_wait_ms(), self.total_mbps
        if not own_ms:
            return 1.0
        return 1 - sum(
            rate_mbps**2 / (total_mbps * earlier.total_mbps) * min(earlier._plain_wait_ms() / own_ms, 1)
            for earlier, rate_mbps in self.fed_mbps.items()
            if rate_mbps and earlier is not self
        )


def _stops(
    network: Network, nf_types: Mapping[str, NFType], instances: Mapping[str, Instance], route: Route | Move
) -> Iterable[tuple[str | tuple[str, str], float, int]]:
    """Each queue on a route, in order, with its capacity and the flow's priority there."""
    ahead = [(instances[name], priority) for name, priority in zip(route.instances, priorities_of(route), strict=True)]
    for a, b in pairwise([*route.path, ""]):
        while ahead and ahead[0][0].node == a:
            instance, priority = ahead.pop(0)
            yield instance.id, nf_types[instance.type].rate_mbps, priority
        if link := network.neighbours.get(a, {}).get(b):
            yield (link.a, link.b) if link.shared else (a, b), link.capacity_mbps, 0


def _total(places: tuple[Place, ...]) -> Wait:
    """The percentile is that of a gamma distribution with the sum's mean and variance."""
    from scipy.special import gammaincinv

    mean_ms, variance_ms2 = sum(place.mean_ms for place in places), sum(place.variance_ms2 for place in places)
    if not 0 < variance_ms2 < math.inf:
        return Wait(mean_ms, mean_ms, places)
    return Wait(mean_ms, float(gammaincinv(mean_ms**2 / variance_ms2, 0.99)) * variance_ms2 / mean_ms, places)
