"""The capacity that placed flows hold. The engine's process keeps a copy."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import Flow, Instance, NFType, Prices, Route, route_delay_ms
from cluspr.network import Network
from cluspr.queueing import Queues

_VARIANTS_KEPT = 8


@dataclass(frozen=True, slots=True)
class Placement:
    instances: tuple[Instance, ...]
    path: tuple[str, ...]
    delay_ms: float = 0  # the ledger works it out
    priorities: tuple[int, ...] = ()


class Booking(NamedTuple):
    """`left` are the instances that a moving flow comes from. They keep their cores while packets may come."""

    flow: Flow
    placement: Placement
    left: tuple[Instance, ...] = ()

    @classmethod
    def of_move(cls, flow: Flow, origin: Placement, target: Placement) -> "Booking":
        return cls(flow, target, tuple(each for each in origin.instances if each not in target.instances))


# By a flow's id. None releases the flow.
Bookings = Mapping[str, Booking | None]


class Ledger(Allocation):
    """`enter` is the one way in, be it from the state file, a plan, a repair, the engine or the ledger being copied."""

    def __init__(self, intact: Network, nf_types: Iterable[NFType]) -> None:
        super().__init__(intact, nf_types)
        self.changed: dict[str, None] = {}  # the flows that `take_changes` will give
        self._intact = self._unbroken = intact
        self._variants = {frozenset[str](): intact}  # the working network, by the nodes that are barred on it
        self._held: dict[str, tuple[Instance, ...]] = {}
        self._queues: Queues | None = None

    def use(self, working: Network, barred: frozenset[str]) -> None:
        """Plan on this network from now on, and keep new work off these nodes."""
        if working is not self._variants[frozenset()]:
            self.network, self._variants = working, {frozenset(): working}
            self._unbroken = Network(self._intact.nodes, self._intact.links + working.links)
            self.update_delays()
        if barred not in self._variants:
            if len(self._variants) > _VARIANTS_KEPT:
                self._variants = {frozenset(): working}
            self._variants[barred] = working.barring(barred)
        self.network = self._variants[barred]

    @contextmanager
    def barring(self, nodes: frozenset[str]) -> Iterator[None]:
        usual = self.network
        self.use(self._variants[frozenset()], nodes)
        try:
            yield
        finally:
            self.network = usual

    def delay_ms(self, flow: Flow, path: Sequence[str]) -> float:
        return route_delay_ms(path, flow.chain, self.network.link_delay_ms, self.nf_types)

    @property
    def queues(self) -> Queues:
        """Those of the flows that are booked. They are kept up from the first time that they are asked for."""
        if self._queues is None:
            self._queues = Queues(self._intact, self.nf_types)
            self._requeue(self.routes)
        return self._queues

    @contextmanager
    def supposing(self, flow: Flow, placement: Placement) -> Iterator[None]:
        """Within this block `queues` have the flow there. Nothing is booked."""
        instances = {each.id: each for each in placement.instances}
        names = tuple(each.id for each in placement.instances)
        route = Route(flow.id, names, placement.path, 0, priorities=placement.priorities)
        self.queues.remove(flow.id)
        self.queues.add(flow.id, flow.rate_mbps, route, instances)
        try:
            yield
        finally:
            self._requeue([flow.id])

    def in_use(self, node: str) -> dict[str, float]:
        """What the node's instances hold of each resource."""
        held = [self.nf_types[each.type].holds(self.load_mbps(each.id)) for each in self.instances_on(node)]
        return {name: round(sum(each.get(name, 0) for each in held), 9) for name in self.resources}

    def cost_per_hour(self, prices: Prices) -> float:
        cores = [self.in_use(node)["cores"] for node in {each.node for each in self.instances.values()}]
        hops_mbps = sum(self.flows[name].rate_mbps * (len(route.path) - 1) for name, route in self.routes.items())
        return prices.core_price * sum(cores) + prices.hop_price * hops_mbps + prices.server_price * len(cores)

    def placement(self, flow_id: str) -> Placement:
        route = self.routes[flow_id]
        instances = tuple(self.instances[name] for name in route.instances)
        return Placement(instances, route.path, route.delay_ms, route.priorities)

    def booking(self, flow_id: str) -> Booking:
        return Booking(self.flows[flow_id], self.placement(flow_id), self._held.get(flow_id, ()))

    def bookings(self, flow_ids: Iterable[str]) -> Bookings:
        return {name: self.booking(name) if name in self.flows else None for name in flow_ids}

    def take_changes(self) -> Bookings:
        """What a copy must enter to be up to date."""
        changed, self.changed = self.changed, {}
        return self.bookings(changed)

    def enter(self, bookings: Bookings) -> None:
        """Replace these flows' bookings, all or none, and open and close instances to suit.

        It checks capacities, but neither strict bounds nor whether nodes and links are up: a flow stays booked across
        a failure until it is repaired. Raises CapacityError, or InputError for a placement that is no route.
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
        self._requeue(bookings)

    def close_idle(self, among: Iterable[str] | None = None) -> list[Instance]:
        held = {instance.id for left in self._held.values() for instance in left}
        return super().close_idle(name for name in (self.instances if among is None else among) if name not in held)

    def _requeue(self, flow_ids: Collection[str]) -> None:
        if queues := self._queues:
            for name in flow_ids:
                queues.remove(name)
            for name in (each for each in flow_ids if each in self.routes):
                queues.add(name, self.flows[name].rate_mbps, self.routes[name], self.instances)

    def _replace(self, bookings: Bookings) -> None:
        vacated: list[str] = []
        for flow_id in [each for each in bookings if each in self.routes]:
            vacated += self.finish_move(flow_id) + self.release(flow_id).instances
            vacated += [instance.id for instance in self._held.pop(flow_id, ())]
        entering = [booking for booking in bookings.values() if booking]
        wanted = dict.fromkeys(
            instance for booking in entering for instance in booking.placement.instances + booking.left
        )
        self.close_idle(name for name in vacated if self.instances[name] not in wanted)
        for instance in wanted:
            if instance.id not in self.instances:
                self.open(instance.type, instance.node, instance.id)
            elif (running := self.instances[instance.id]) != instance:
                raise CapacityError(f"{instance.id} is already a {running.type} instance on {running.node}")
        for flow, placement, left in entering:
            with self.bearing_lateness():
                self.admit(flow, [each.id for each in placement.instances], placement.path, placement.priorities)
            if left:
                self._held[flow.id] = left
