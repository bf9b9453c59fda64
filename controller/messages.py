"""What the logic asks of the world, and what the engine answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cluspr.clock import Clock
from cluspr.model import Flow, Link, NFType, Node, Prices
from controller.flows.ledger import Bookings, Placement
from controller.network.messages import SwitchMessage
from controller.network.outage import Outage

# The paper's slots last 40 s, which nobody wants to wait for at a terminal.
LIVE_SLOT_S = 0.1


@dataclass(frozen=True, slots=True)
class Setup:
    """The network as it is without failures, and the algorithm that decides on it."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    nf_types: tuple[NFType, ...]
    algorithm: str
    options: dict[str, Any] = field(default_factory=dict)
    slot_s: float = 0
    rewriters: frozenset[str] = frozenset({"nat"})  # the NF types that rewrite source addresses
    unmovable: frozenset[str] = frozenset()  # the NF types that cannot hand a flow's state over
    # As the API and the state file have them. Everything else asks `clock`.
    dilation: float = 1
    time_scale: float | None = None
    prices: Prices | None = None

    @property
    def clock(self) -> Clock:
        return Clock(self.dilation, time_scale=self.time_scale)

    @property
    def wall_slot_s(self) -> float:
        """The default slot is short for the user's sake. One that the user chose is a time of the scenario."""
        is_chosen = "slot_s" in self.options or self.slot_s > LIVE_SLOT_S
        return self.clock.wall_time_s(self.slot_s) if is_chosen else self.slot_s

    def has_network_of(self, other: "Setup") -> bool:
        """Whether the two differ in their algorithm and their prices at most."""
        return self == replace(
            other, algorithm=self.algorithm, options=self.options, slot_s=self.slot_s, prices=self.prices
        )


@dataclass(frozen=True, slots=True)
class Decide:
    """Asks the engine to place `flows`. Answered with a Decision.

    `changes` bring its copy of the ledger up to date. With a `setup` it starts from an empty one.
    """

    setup: Setup | None
    outage: Outage
    changes: Bookings
    flows: tuple[Flow, ...]
    barred: frozenset[str] = frozenset()  # nodes that take no new work
    pinned: frozenset[str] = frozenset()  # flows that must not move


@dataclass(frozen=True, slots=True)
class Decision:
    """With an `error` the algorithm itself failed."""

    admitted: Mapping[str, Placement] = field(default_factory=dict)
    moved: Mapping[str, Placement] = field(default_factory=dict)
    rejections: Mapping[str, str] = field(default_factory=dict)
    error: str | None = None
    has_no_copy: bool = False  # its process is new, so it must be asked again, with a setup


Message = SwitchMessage | Decide
