"""Scenarios and plans: the values that every other part exchanges."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral
from typing import Any, Literal, Protocol

from cluspr.traffic import Event

Role = Literal["access", "edge", "core"]

# Slack for comparing sums of rates or delays with a limit.
TOLERANCE = 1e-9
# The instances that a flow moves away from run for at least this much longer.
HANDOVER_S = 1.0


def since(version: int) -> dict[str, int]:
    """Metadata for a field that files leave out at its default. Any other value needs this version of the format."""
    return {"since": version}


@dataclass(frozen=True, slots=True)
class Node:
    id: str
    role: Role
    cores: float = 0
    memory_gb: float = 0
    resources: Mapping[str, float] = field(default_factory=dict, hash=False, metadata=since(3))

    def offers(self) -> dict[str, float]:
        """What it has of each resource, cores and memory among them."""
        return {"cores": self.cores, "memory_gb": self.memory_gb, **self.resources}


@dataclass(frozen=True, slots=True)
class Link:
    """A two-way link, with its capacity in each direction, or for both together if it is `shared`."""

    a: str
    b: str
    delay_ms: float
    capacity_mbps: float
    shared: bool = field(default=False, metadata=since(2))


class _Ends(Protocol):
    @property
    def a(self) -> str: ...
    @property
    def b(self) -> str: ...


def directions_of(link: _Ends) -> tuple[tuple[str, str], tuple[str, str]]:
    return (link.a, link.b), (link.b, link.a)


@dataclass(frozen=True, slots=True)
class NFType:
    """What one instance needs, and what it can serve. The defaults are the paper's."""

    name: str
    cores: float = 1
    memory_gb: float = 2
    rate_mbps: float = 10
    delay_ms: float = 0
    cores_per_mbps: float = field(default=0, metadata=since(3))
    needs: Mapping[str, float] = field(default_factory=dict, hash=False, metadata=since(3))

    def holds(self, load_mbps: float = 0, instances: int = 1) -> dict[str, float]:
        """What so many instances hold of each resource, with this load between them. With none, what the load adds."""
        held = {
            "cores": instances * self.cores + self.cores_per_mbps * load_mbps,
            "memory_gb": instances * self.memory_gb,
        }
        for name, amount in self.needs.items():
            held[name] = instances * amount
        return held


def lacking(free: Mapping[str, float], *wanted: Mapping[str, float]) -> str | None:
    """The first resource of which too little is free for all of `wanted` together."""
    total: dict[str, float] = {}
    for amounts in wanted:
        for name, amount in amounts.items():
            total[name] = amount = total.get(name, 0) + amount
            if amount and amount > free.get(name, 0) + TOLERANCE:
                return name
    return None


def resource_names(nf_types: Iterable[NFType]) -> tuple[str, ...]:
    """Cores, memory, and then whatever else these types need."""
    return tuple(dict.fromkeys(name for kind in (NFType(""), *nf_types) for name in kind.holds()))


def spoken(resource: str) -> str:
    """A resource's name in a sentence."""
    return "memory" if resource == "memory_gb" else resource


PAPER_NF_TYPES = tuple(NFType(name) for name in ("firewall", "dpi", "nat", "ids", "proxy"))


def chain_delay_ms(chain: Iterable[str], nf_types: Mapping[str, NFType]) -> float:
    return sum(nf_types[name].delay_ms for name in chain)


def route_delay_ms(
    path: Sequence[str],
    chain: Iterable[str],
    link_delay_ms: Callable[[str, str], float],
    nf_types: Mapping[str, NFType],
) -> float:
    """The delays of the path's links, plus those of the chain's NFs. Waiting in queues is left out.

    `link_delay_ms(a, b)` is the delay from node a to its neighbour b, such as `Network.link_delay_ms`.
    """
    return sum(link_delay_ms(a, b) for a, b in pairwise(path)) + chain_delay_ms(chain, nf_types)


@dataclass(frozen=True, slots=True)
class Flow:
    id: str
    src: str
    dst: str
    chain: tuple[str, ...]
    rate_mbps: float
    max_delay_ms: float = math.inf
    arrival_s: float | None = None
    duration_s: float | None = None
    # What the testbed sends. Planning looks at neither.
    traffic: str | None = field(default=None, metadata=since(2))
    response_bytes: int | None = field(default=None, metadata=since(2))
    strict: bool = field(default=False, metadata=since(3))

    def is_met_by(self, delay_ms: float) -> bool:
        return delay_ms <= self.max_delay_ms + TOLERANCE


@dataclass(frozen=True, slots=True)
class Prices:
    """What an hour costs: of one core in use, of one Mbit/s over one link, and of a node that runs any instance."""

    core_price: float
    hop_price: float
    server_price: float = field(default=0, metadata=since(3))


@dataclass(frozen=True, slots=True)
class Scenario:
    """`events` are for the testbed. `prices` are the defaults of the algorithms' options with the same names."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    nf_types: tuple[NFType, ...] = PAPER_NF_TYPES
    flows: tuple[Flow, ...] = ()
    events: tuple[Event, ...] = field(default=(), metadata=since(2))
    prices: Prices | None = field(default=None, metadata=since(2))

    @property
    def online(self) -> bool:
        """Whether flows arrive and leave, rather than all being there from the start."""
        return bool(self.flows) and all(flow.arrival_s is not None for flow in self.flows)


@dataclass(frozen=True, slots=True)
class Instance:
    id: str
    type: str
    node: str
    start_s: float | None = None
    stop_s: float | None = None


@dataclass(frozen=True, slots=True)
class Move:
    """From `at_s` on, a running flow takes these instances, this path and these priorities."""

    at_s: float
    instances: tuple[str, ...]
    path: tuple[str, ...]
    delay_ms: float
    priorities: tuple[int, ...] = field(default=(), metadata=since(3))


@dataclass(frozen=True, slots=True)
class Route:
    """How the flow `id` is served, until the first of its `moves`. `path` has every node crossed, repeats included.

    `priorities` has a number for each of `instances`, which serves the lowest first. With none, all are 0.
    """

    id: str
    instances: tuple[str, ...]
    path: tuple[str, ...]
    delay_ms: float
    start_s: float | None = None
    moves: tuple[Move, ...] = field(default=(), metadata=since(2))
    priorities: tuple[int, ...] = field(default=(), metadata=since(3))

    def at(self, time_s: float) -> "Route | Move":
        """What serves the flow at this time."""
        return next((move for move in reversed(self.moves) if move.at_s <= time_s), self)

    def periods(self, duration_s: float | None) -> "list[tuple[Route | Move, float, float]]":
        """The first route and each move, with the times from which and until which it serves the flow."""
        start_s = self.start_s or 0.0
        starts_s = [start_s, *(move.at_s for move in self.moves)]
        stops_s = [*starts_s[1:], math.inf if duration_s is None else start_s + duration_s]
        ways: list[Route | Move] = [self, *self.moves]
        return list(zip(ways, starts_s, stops_s, strict=True))


def priorities_of(way: Route | Move) -> tuple[int, ...]:
    return way.priorities or (0,) * len(way.instances)


def priorities_fault(priorities: Sequence[int], instances: Sequence[str]) -> str | None:
    """Why these are no priorities for these instances, if they are not."""
    if len(priorities) not in (0, len(instances)):
        return f"has {len(priorities)} priorities for {len(instances)} instances"
    if not all(isinstance(each, Integral) and not isinstance(each, bool) and each >= 0 for each in priorities):
        return f"its priorities {list(priorities)} must be whole numbers from 0 up"
    return None


@dataclass(frozen=True, slots=True)
class Rejection:
    id: str
    reason: str


@dataclass(frozen=True, slots=True)
class Plan:
    """`details` holds what the algorithm reports about itself, such as a proven bound."""

    algorithm: str
    instances: tuple[Instance, ...]
    flows: tuple[Route, ...]
    rejected: tuple[Rejection, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
