"""The capacity that placed flows hold. The engine's process keeps a copy."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import Flow, Instance, NFType
from cluspr.network import Network


@dataclass(frozen=True, slots=True)
class Placement:
    instances: tuple[Instance, ...]
    path: tuple[str, ...]
    delay_ms: float = 0  # the ledger works it out


class Booking(NamedTuple):
    flow: Flow
    placement: Placement


# By a flow's id. None releases the flow.
Bookings = Mapping[str, Booking | None]


class Ledger(Allocation):
    """`enter` is the one way in, be it from the state file, a plan, a repair, the engine or the ledger being copied."""

    def __init__(self, intact: Network, nf_types: Iterable[NFType]) -> None:
        super().__init__(intact, nf_types)
        self.changed: dict[str, None] = {}  # the flows that `take_changes` will give
        self._intact = self._unbroken = intact

    def use(self, network: Network) -> None:
        """Plan on this network from now on."""
        if network is not self.network:
            self.network = network
            self._unbroken = Network(self._intact.nodes, self._intact.links + network.links)
            self.update_delays()

    def placement(self, flow_id: str) -> Placement:
        route = self.routes[flow_id]
        return Placement(tuple(self.instances[name] for name in route.instances), route.path, route.delay_ms)

    def bookings(self, flow_ids: Iterable[str]) -> Bookings:
        return {
            name: Booking(self.flows[name], self.placement(name)) if name in self.flows else None for name in flow_ids
        }

    def take_changes(self) -> Bookings:
        """What a copy must enter to be up to date."""
        changed, self.changed = self.changed, {}
        return self.bookings(changed)

    def enter(self, bookings: Bookings) -> None:
        """Replace these flows' bookings, all or none, and open and close instances to suit.

        It checks capacities, but not whether nodes and links are up: a flow stays booked across a failure until it
        is repaired. Raises CapacityError, or InputError for a placement that is no route for its flow.
        """
        before = self.bookings(bookings)
        working, self.network = self.network, self._unbroken
        try:
            self._replace(bookings)
        except (CapacityError, InputError):
            self.close_idle()
            self._replace(before)
            raise
        finally:
            self.network = working
        self.changed.update(dict.fromkeys(bookings))

    def _replace(self, bookings: Bookings) -> None:
        vacated: list[str] = []
        for flow_id in [each for each in bookings if each in self.routes]:
            vacated += self.finish_move(flow_id) + self.release(flow_id).instances
        entering = [booking for booking in bookings.values() if booking]
        wanted = dict.fromkeys(instance for booking in entering for instance in booking.placement.instances)
        self.close_idle(name for name in vacated if self.instances[name] not in wanted)
        for instance in wanted:
            if instance.id not in self.instances:
                self.open(instance.type, instance.node, instance.id)
            elif (running := self.instances[instance.id]) != instance:
                raise CapacityError(f"{instance.id} is already a {running.type} instance on {running.node}")
        for flow, placement in entering:
            self.admit(flow, [instance.id for instance in placement.instances], placement.path)
