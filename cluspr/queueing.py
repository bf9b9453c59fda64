"""How long Poisson packets wait at instances and on links. docs/queues.md gives the formulas and their sources."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from cluspr.model import TOLERANCE, Flow, Instance, Move, NFType, Route, priorities_of
from cluspr.network import Network

FRAME_BYTES = 1400
# A queue that is booked to the brim never settles, so waits are those of a run this long, after its first quarter.
RUN_S = 40.0


@dataclass(frozen=True, slots=True)
class Place:
    """The wait of one priority at an instance, or on a link from one node to the next. `load` is the share booked."""

    at: str | tuple[str, str]
    load: float
    priority: int
    mean_ms: float
    variance_ms2: float
    third_ms3: float  # the third central moment, which says how long the tail is


@dataclass(frozen=True, slots=True)
class Wait:
    """What a flow's packets wait in all."""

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
    run_s: float = RUN_S,
) -> dict[str, Wait]:
    """The wait of each flow in `routes`, while all of them send at their booked rates."""
    queues = Queues(network, nf_types, frame_bytes, run_s)
    for name, route in routes.items():
        queues.add(name, flows[name].rate_mbps, route, instances)
    return {name: queues.wait(name) for name in routes}


class Queues:
    """The same prediction for flows that come and go. One flow's wait costs only the queues on its route."""

    def __init__(
        self, network: Network, nf_types: Mapping[str, NFType], frame_bytes: float = FRAME_BYTES, run_s: float = RUN_S
    ) -> None:
        self._network, self._nf_types, self._frame_bytes, self._run_s = network, nf_types, frame_bytes, run_s
        self._queues: dict[str | tuple[str, str], _Queue] = {}
        self._visits: dict[str, list[_Visit]] = {}
        self._places: dict[_Queue, dict[int, Place]] = {}  # by priority, until the next change

    def add(self, name: str, rate_mbps: float, route: Route | Move, instances: Mapping[str, Instance]) -> None:
        visits = self._visits[name] = list[_Visit]()
        for at, capacity_mbps, priority in _stops(self._network, self._nf_types, instances, route):
            queue = self._queues.get(at) or self._queues.setdefault(at, _Queue(at, capacity_mbps, self._frame_bytes))
            # Only a queue that is no faster has spaced the packets enough to matter here.
            spacer = None
            for earlier in reversed(visits):
                if earlier.queue.capacity_mbps <= capacity_mbps:
                    spacer = earlier.queue
                    break
            visits.append(_Visit(queue, priority, rate_mbps, spacer))
            queue.count(visits[-1], +1)
        self._places.clear()

    def remove(self, name: str) -> None:
        """A flow that is not here is no error."""
        for visit in self._visits.pop(name, ()):
            visit.queue.count(visit, -1)
            if not visit.queue.booked_mbps:
                del self._queues[visit.queue.at]
        self._places.clear()

    def wait(self, name: str) -> Wait:
        for queue in {visit.queue for visit in self._visits[name]}.difference(self._places):
            self._places[queue] = {place.priority: place for place in queue.places(self._run_s)}
        return _total(tuple(self._places[visit.queue][visit.priority] for visit in self._visits[name]))


def wait_moments(
    service_ms: float, load: float, ahead: float, own: float, run_s: float = RUN_S
) -> tuple[float, float, float]:
    """The mean, variance and third central moment of a priority's wait in an M/D/1 queue.

    `load` is that of all priorities, `ahead` that of those served earlier, and `own` this one's.
    """
    before, after = (_spare(1 - taken, service_ms, run_s) for taken in (ahead, ahead + own))
    # The work that a packet finds, in service times: of its own and earlier priorities, and a later packet's rest.
    queued, begun = (ahead + own) / after, max(min(load, 1) - ahead - own, 0) / after
    mean = (queued + begun) / 2
    variance = (queued + begun) / 3 + (queued**2 - begun**2) / 4
    third = (queued + begun) / 4 + (queued**2 - begun**2) / 2 + (queued**3 + begun**3) / 4
    # While that is served, more packets of earlier priorities come and go ahead.
    stretch, spread, skew = 1 / before, ahead / before**3, ahead / before**4 + 3 * ahead**2 / before**5
    return (
        service_ms * mean * stretch,
        service_ms**2 * (variance * stretch**2 + mean * spread),
        service_ms**3 * (third * stretch**3 + 3 * variance * stretch * spread + mean * skew),
    )


def _spare(share: float, service_ms: float, run_s: float) -> float:
    """The free share of a settled queue that waits as long as this one does on its way there, from empty."""
    # With nothing free the queue is a random walk, whose mean after t is the root of 2 S t / pi.
    least = math.sqrt(math.pi * service_ms / (8 * 625 * run_s))
    return max(share, TOLERANCE) / -math.expm1(-max(share, TOLERANCE) / least) if least else max(share, TOLERANCE)


class _Visit(NamedTuple):
    queue: "_Queue"
    priority: int
    rate_mbps: float
    spacer: "_Queue | None"


@dataclass(eq=False, slots=True)
class _Queue:
    at: str | tuple[str, str]
    capacity_mbps: float
    frame_bytes: float
    booked_mbps: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    fed_mbps: defaultdict["_Queue", float] = field(default_factory=lambda: defaultdict(float))
    _visits: defaultdict["int | _Queue", int] = field(default_factory=lambda: defaultdict(int))  # behind each sum
    _known_wait_ms: float | None = None

    def count(self, visit: _Visit, sign: int) -> None:
        self._known_wait_ms = None
        self._sum(self.booked_mbps, visit.priority, visit.rate_mbps, sign)
        if visit.spacer:
            self._sum(self.fed_mbps, visit.spacer, visit.rate_mbps, sign)

    def _sum(self, sums_mbps: defaultdict[Any, float], key: "int | _Queue", rate_mbps: float, sign: int) -> None:
        sums_mbps[key] += sign * rate_mbps
        self._visits[key] += sign
        if not self._visits[key]:
            del sums_mbps[key], self._visits[key]

    @property
    def service_ms(self) -> float:
        return self.frame_bytes * 8 / 1000 / self.capacity_mbps

    @property
    def total_mbps(self) -> float:
        return sum(self.booked_mbps.values())

    def places(self, run_s: float) -> Iterator[Place]:
        load, ahead, left = self.total_mbps / self.capacity_mbps, 0.0, max(self._randomness_left(), 0)
        tail = 1 - (1 - left) ** 2  # Some spacing shortens the common waits, and hardly the rare long ones.
        for priority, rate_mbps in sorted(self.booked_mbps.items()):
            own = rate_mbps / self.capacity_mbps
            mean_ms, variance_ms2, third_ms3 = wait_moments(self.service_ms, load, ahead, own, run_s)
            yield Place(self.at, load, priority, left * mean_ms, tail * variance_ms2, tail * third_ms3)
            ahead += own

    def _plain_wait_ms(self) -> float:
        if self._known_wait_ms is None:
            load = self.total_mbps / self.capacity_mbps
            self._known_wait_ms = wait_moments(self.service_ms, load, 0, load)[0]
        return self._known_wait_ms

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
    """The percentile is that of a shifted gamma distribution with the sum's three moments."""
    from scipy.special import gammaincinv

    mean_ms, variance_ms2 = sum(place.mean_ms for place in places), sum(place.variance_ms2 for place in places)
    if not min(variance_ms2, third_ms3 := sum(place.third_ms3 for place in places)) > 0:
        return Wait(mean_ms, mean_ms, places)
    scale_ms = third_ms3 / (2 * variance_ms2)
    shape = variance_ms2 / scale_ms**2
    return Wait(mean_ms, max(mean_ms + (float(gammaincinv(shape, 0.99)) - shape) * scale_ms, 0), places)
