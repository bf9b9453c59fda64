"""A network and its demands as their files state them. What the file does not say is None."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from disjoint_set import DisjointSet

from topologies.parsing.source import Source

_EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True, slots=True)
class StatedNode:
    """Its coordinates are in degrees. A junction is a place where links meet, with nothing there to send or host."""

    id: str
    role: str | None = None
    cores: float | None = None
    memory_gb: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    junction: bool = False
    resources: Mapping[str, float] = field(default_factory=dict, hash=False)

    def distance_km(self, other: "StatedNode") -> float | None:
        """Along a great circle, or None if either place is unknown."""
        if self.latitude is None or self.longitude is None or other.latitude is None or other.longitude is None:
            return None
        here, there, across = map(math.radians, (self.latitude, other.latitude, other.longitude - self.longitude))
        haversine = math.sin((there - here) / 2) ** 2 + math.cos(here) * math.cos(there) * math.sin(across / 2) ** 2
        return 2 * _EARTH_RADIUS_KM * math.asin(math.sqrt(min(haversine, 1)))


@dataclass(frozen=True, slots=True)
class StatedLink:
    """A two-way link."""

    a: str
    b: str
    delay_ms: float | None = None
    capacity_mbps: float | None = None
    length_km: float | None = None
    shared: bool = False


class Demand(NamedTuple):
    """What one node sends to another in all, with the line that says so."""

    src: str
    dst: str
    rate_mbps: float
    line: int | None = None


@dataclass(frozen=True, slots=True)
class Demands:
    """With `by_position`, a node goes by its place in the network's file, from 0. `time` is as the file writes it."""

    source: Source
    entries: list[Demand]
    by_position: bool = False
    unitless: bool = False
    time: str = ""


@dataclass(frozen=True, slots=True)
class Topology:
    """`dropped` names the nodes that were cut off from the largest component, and `listed` all, in the file's order.

    `demands` reads those that the network's file holds. It waits, as they may not be wanted.
    """

    name: str
    format: str
    nodes: tuple[StatedNode, ...]
    links: tuple[StatedLink, ...]
    dropped: tuple[str, ...] = ()
    listed: tuple[str, ...] = ()
    demands: Callable[[], Demands] | None = None


def components(nodes: Iterable[str], links: Iterable[tuple[str, str]]) -> list[set[str]]:
    """The connected parts, in the order of their first nodes. SciPy and networkx take far longer to import."""
    parts = DisjointSet.from_iterable(nodes)
    for a, b in links:
        parts.union(a, b)
    return cast(list[set[str]], list(parts.itersets()))
