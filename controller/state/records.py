"""What the controller remembers of flows, instances and events. These are also its stored format."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import Literal

from cluspr.errors import CapacityError, InputError
from cluspr.model import TOLERANCE, Flow, Instance
from controller.flows.ledger import Placement
from controller.messages import Setup
from controller.network.outage import Outage
from controller.steering.classifier import Classifier
from controller.steering.flow_rules import Itinerary
from controller.steering.rules import MAX_NUMBER

FlowState = Literal["pending", "active", "rejected", "unserved", "failed"]
Queueing = Literal["mean", "p99"]
InstanceState = Literal["starting", "ready", "failed", "draining"]


class ConflictError(InputError):
    """A request is well formed, but contradicts what the controller holds."""

    def __init__(self, message: str, flow_id: str | None = None) -> None:
        super().__init__(message)
        self.flow_id = flow_id


@dataclass(slots=True)
class FlowRecord:
    """The owner of a flow's placement. The ledger only adds up what the placements take.

    Its gates lead into the `live` itinerary, which lags behind `placement` until the new rules are confirmed.
    """

    flow: Flow
    classifier: Classifier
    number: int
    state: FlowState = "pending"
    reason: str | None = None
    placement: Placement | None = None
    home: Placement | None = None  # where a plan or the algorithm last put it; failures and drains take it elsewhere
    keeps_path: bool = False  # home is off the shortest paths, by their choice
    origin: Placement | None = None  # during a move, the route that carries it until both ends have turned
    left: tuple[Instance, ...] = ()  # the instances that it is moving away from
    planned: bool = False  # it came with a plan, so the algorithm has no say
    failed_on: dict[str, str] = field(default_factory=dict)  # the nodes where its first NFs did not start, and why
    insists: bool = False  # it fits nowhere but on barred nodes
    was_active: bool = False
    live: Itinerary | None = None
    retiring: tuple[Itinerary, ...] = ()  # former itineraries, which packets may still be following
    generation: int = 0  # the next one to use
    measured_delay_ms: float | None = None
    # What its plan or the algorithm counted when it came. Repairs and drains count the same.
    queueing: Queueing | None = None
    saves_servers: bool = False

    @property
    def ended(self) -> bool:
        """Such a flow holds nothing. It is only listed, for a while."""
        return self.state in ("rejected", "failed")

    @property
    def route(self) -> Placement | None:
        """What its packets take."""
        return self.origin or self.placement

    @property
    def in_transit(self) -> bool:
        return bool(self.origin or self.retiring) or self.state != "active"

    @property
    def tolerated_ms(self) -> float:
        """Up to this delay it is within its bound, or no worse off than where it was put."""
        return max(self.flow.max_delay_ms, self.home.delay_ms if self.home else 0) + TOLERANCE


@dataclass(slots=True)
class InstanceRecord:
    """A process that should run. Its number, unlike its id, is not used again soon."""

    instance: Instance
    number: int
    attempt: int = 1
    ready: bool = False
    was_ready: bool = False
    draining: bool = False
    quick_deaths: int = 0

    @property
    def state(self) -> InstanceState:
        if self.draining:
            return "draining"
        return "ready" if self.ready else "failed" if self.was_ready else "starting"


@dataclass(frozen=True, slots=True)
class NewRoute:
    """What is booked for the flow `id` from the time of an event on."""

    id: str
    instances: tuple[Instance, ...]
    path: tuple[str, ...]
    delay_ms: float
    priorities: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Event:
    number: int
    time: float
    kind: str
    message: str
    flows: tuple[str, ...] = ()
    routes: tuple[NewRoute, ...] = ()


@dataclass(slots=True)
class Bar:
    """An NF type would not run on a node. The bar is remembered after it ends, so that the next can be longer."""

    node: str
    nf_type: str
    duration_s: float
    in_force: bool = True
    cause: str = ""


@dataclass(frozen=True, slots=True)
class FurtherHost:
    """A service or a guest."""

    name: str
    node: str
    ip: str


@dataclass(slots=True)
class Bookkeeping:
    """Numbers go round, also from one network to the next, so that nothing left over can be taken for new."""

    last_flow: int = 0
    last_instance: int = 0
    last_event: int = 0
    plan_algorithm: str | None = None
    outage: Outage = field(default_factory=Outage)
    silent_links: tuple[tuple[str, str], ...] = ()
    drained: frozenset[str] = frozenset()
    bars: list[Bar] = field(default_factory=list)
    further_hosts: tuple[FurtherHost, ...] = ()


@dataclass(slots=True)
class Saved:
    """All of the durable state."""

    setup: Setup | None = None
    bookkeeping: Bookkeeping = field(default_factory=Bookkeeping)
    flows: list[FlowRecord] = field(default_factory=list)
    instances: list[InstanceRecord] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


def next_number(last: int, taken: Container[int], what: str) -> int:
    for step in range(MAX_NUMBER):
        if (number := (last + step) % MAX_NUMBER + 1) not in taken:
            return number
    raise CapacityError(f"all {MAX_NUMBER} {what} numbers are in use")
