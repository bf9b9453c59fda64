"""Whether strict flows are in time. Waiting in queues counts for those that were placed with `queueing`."""

from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise

from cluspr.errors import CapacityError
from cluspr.model import Flow
from cluspr.queueing import Wait, predict_waits
from controller.flows.ledger import Booking, Ledger
from controller.state.records import Queueing


class LateError(CapacityError):
    """A strict flow would be late. `crowded` are instances without which it might not be."""

    def __init__(self, message: str, crowded: Collection[str] = ()) -> None:
        super().__init__(message)
        self.crowded = crowded


def require_in_time(flow: Flow, delay_ms: float) -> None:
    """By the delays of links and NFs alone."""
    if flow.strict and not flow.is_met_by(delay_ms):
        raise LateError(f"it would take {delay_ms:g} ms, and its bound of {flow.max_delay_ms:g} ms is strict")


class StrictBounds:
    def __init__(self, ledger: Ledger, queueing: Mapping[str, Queueing]) -> None:
        """`queueing` is kept up to date by the caller. It has the strict flows whose waiting counts."""
        self._ledger, self.queueing = ledger, queueing

    def late(self, flow_ids: Iterable[str]) -> dict[str, LateError]:
        """Those of these flows that are booked, strict and late."""
        ledger, late = self._ledger, {}
        flows = [flow for flow in map(ledger.flows.get, flow_ids) if flow and flow.strict]
        waits = self._waits({flow.id for flow in flows if flow.id in self.queueing})
        for flow in flows:
            try:
                require_in_time(flow, delay_ms := ledger.routes[flow.id].delay_ms)
                if flow.id in self.queueing:
                    self._require_short_wait(flow, delay_ms, waits[flow.id])
            except LateError as error:
                late[flow.id] = error
        return late

    def book(self, booking: Booking) -> None:
        """As the ledger's `enter`, but it also refuses to make this flow, or a strict one that it joins, late."""
        ledger, (flow, placement, _) = self._ledger, booking
        require_in_time(flow, ledger.delay_ms(flow, placement.path))
        if not self.queueing:
            ledger.enter({flow.id: booking})
            return
        before, present = ledger.bookings([flow.id]), ledger.routes.get(flow.id)
        joined = {instance.id for instance in placement.instances}
        if present and present.priorities == placement.priorities:
            joined.difference_update(present.instances)
        routes = ledger.routes
        others = [n for n in self.queueing if n != flow.id and n in routes and joined.intersection(routes[n].instances)]
        late_anyway = self.late(others)
        ledger.enter({flow.id: booking})
        if late := self.late([flow.id, *(name for name in others if name not in late_anyway)]):
            ledger.enter(before)
            name = next(iter(late))
            if name == flow.id:
                raise late[name]
            shared = joined.intersection(routes[name].instances)
            raise LateError(
                f"at {', '.join(sorted(shared))} it would make the strict flow {name} wait too long", shared
            )

    def _require_short_wait(self, flow: Flow, delay_ms: float, wait: Wait) -> None:
        wait_ms, how = (wait.p99_ms, "up to") if self.queueing[flow.id] == "p99" else (wait.mean_ms, "on average")
        if not flow.is_met_by(delay_ms + wait_ms):
            at_instances = [(place.mean_ms, place.at) for place in wait.places if isinstance(place.at, str)]
            raise LateError(
                f"it would take {delay_ms:g} ms and wait {how} {wait_ms:.3g} ms, "
                f"and its bound of {flow.max_delay_ms:g} ms is strict",
                [max(at_instances)[1]] if at_instances else [],
            )

    def _waits(self, flow_ids: Collection[str]) -> dict[str, Wait]:
        """Only flows that share a queue with these matter to them."""
        if not flow_ids:
            return {}
        ledger, own = self._ledger, [self._ledger.routes[name] for name in flow_ids]
        instances = {name for route in own for name in route.instances}
        hops = {hop for route in own for a, b in pairwise(route.path) for hop in ((a, b), (b, a))}
        routes = {
            name: route
            for name, route in ledger.routes.items()
            if name in flow_ids or not (instances.isdisjoint(route.instances) and hops.isdisjoint(pairwise(route.path)))
        }
        return predict_waits(ledger.network, ledger.nf_types, ledger.instances, ledger.flows, routes)
