"""Whether strict flows are in time. Waiting in queues counts for those that were placed with `queueing`."""

from collections.abc import Collection, Iterator, Mapping

from cluspr.errors import CapacityError
from cluspr.model import Flow
from controller.flows.ledger import Booking, Ledger, Placement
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

    def late(self) -> list[str]:
        """The strict flows that are late where they are booked."""
        return [name for name, flow in self._ledger.flows.items() if flow.strict and not self._is_in_time(name)]

    def book(self, booking: Booking) -> None:
        """As the ledger's `enter`, but it also refuses to make this flow, or a strict one that it joins, late."""
        ledger, (flow, placement, _) = self._ledger, booking
        require_in_time(flow, delay_ms := ledger.delay_ms(flow, placement.path))
        if self.queueing:
            with ledger.supposing(flow, placement):
                self._require_short_wait(flow, delay_ms)
                delayed = [(name, at) for name, at in self._neighbours(flow, placement) if not self._is_in_time(name)]
            for name, shared in delayed:
                if self._is_in_time(name):  # or else it has a repair of its own coming
                    raise LateError(f"at {shared[0]} it would make the strict flow {name} wait too long", shared)
        ledger.enter({flow.id: booking})

    def _neighbours(self, flow: Flow, placement: Placement) -> Iterator[tuple[str, list[str]]]:
        """The strict flows whose waiting counts at instances where this one is new or has a new priority, and where."""
        routes, joined = self._ledger.routes, {instance.id for instance in placement.instances}
        if (present := routes.get(flow.id)) and present.priorities == placement.priorities:
            joined.difference_update(present.instances)
        for name in self.queueing if joined else ():
            if name != flow.id and name in routes and not joined.isdisjoint(routes[name].instances):
                yield name, sorted(joined.intersection(routes[name].instances))

    def _is_in_time(self, flow_id: str) -> bool:
        flow, delay_ms = self._ledger.flows[flow_id], self._ledger.routes[flow_id].delay_ms
        return flow.is_met_by(delay_ms + self._wait_ms(flow))

    def _wait_ms(self, flow: Flow) -> float:
        if flow.id not in self.queueing:
            return 0
        wait = self._ledger.queues.wait(flow.id)
        return wait.p99_ms if self.queueing[flow.id] == "p99" else wait.mean_ms

    def _require_short_wait(self, flow: Flow, delay_ms: float) -> None:
        if flow.id in self.queueing and not flow.is_met_by(delay_ms + (wait_ms := self._wait_ms(flow))):
            places = self._ledger.queues.wait(flow.id).places
            at_instances = [(place.mean_ms, place.at) for place in places if isinstance(place.at, str)]
            how = "up to" if self.queueing[flow.id] == "p99" else "on average"
            raise LateError(
                f"it would take {delay_ms:g} ms and wait {how} {wait_ms:.3g} ms, "
                f"and its bound of {flow.max_delay_ms:g} ms is strict",
                [max(at_instances)[1]] if at_instances else [],
            )
