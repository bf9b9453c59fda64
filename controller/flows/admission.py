"""Checks a request for flows against the network and the flows that are there, before anything changes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import get_args

from cluspr.algorithms.common.admission import obstacle
from cluspr.errors import CapacityError, InputError, unknown
from cluspr.model import Flow, Instance, Plan, Route
from controller.flows.ledger import Booking, Ledger, Placement
from controller.flows.lifecycle import Lifecycle
from controller.flows.rerouting import shortest_path, works
from controller.flows.strict_bounds import require_in_time
from controller.messages import Setup
from controller.state.records import ConflictError, FlowRecord, Queueing
from controller.steering.classifier import Claims, Classifier

Request = tuple[Flow, Classifier]


def new_requests(requests: Sequence[Request], held: Mapping[str, FlowRecord], claims: Claims) -> list[Request]:
    """Those that do not repeat an earlier one. Raises ConflictError if any clashes with another flow."""
    fresh: dict[str, Request] = {}
    batch = Claims(claims.rewriters)
    for request in requests:
        flow, classifier = request
        record = held.get(flow.id)
        if request == fresh.get(flow.id) or (record and request == (record.flow, record.classifier)):
            continue
        if flow.id in fresh or (record and not record.ended):
            raise ConflictError(f"id: a different flow is already called {flow.id!r}", flow.id)
        if rival := claims.rival(flow, classifier) or (batch.rival(flow, classifier) if fresh else None):
            raise ConflictError(
                f"match: flow {flow.id!r} overlaps flow {rival!r}, or its replies; "
                "tell them apart by protocol, addresses or ports",
                rival,
            )
        fresh[flow.id] = request
        batch.add(flow, classifier)
    return list(fresh.values())


def terms_of(plan: Plan | None, setup: Setup) -> tuple[Queueing | None, bool]:
    """The `queueing` of this plan, or else of the algorithm, and whether a server has a price."""
    stated = {"server_price": setup.prices and setup.prices.server_price} | (plan.details if plan else setup.options)
    queueing = stated.get("queueing")
    return queueing if queueing in get_args(Queueing) else None, bool(stated["server_price"])


def book_plan(plan: Plan, flows: Sequence[Flow], ledger: Ledger, down: Collection[str]) -> dict[str, str]:
    """Book the plan's routes for these flows, all or none. Returns the plan's reasons for those that it rejects."""
    instances = _instances(plan, ledger)
    routes = {route.id: (index, route) for index, route in enumerate(plan.flows)}
    rejections = {rejection.id: rejection.reason for rejection in plan.rejected if rejection.id not in routes}
    try:
        for flow in (flow for flow in flows if flow.id not in rejections):
            if flow.id not in routes:
                raise InputError(f"plan.flows: flow {flow.id!r} is neither there nor in plan.rejected")
            index, route = routes[flow.id]
            with _blaming(f"plan.flows[{index}]"):
                ledger.enter({flow.id: Booking(flow, _placement(route, flow, instances, ledger))})
                _require_usable(flow, ledger, down)
    except InputError:
        ledger.enter(dict.fromkeys(flow.id for flow in flows))
        raise
    return rejections


def book_moves(plan: Plan, lifecycle: Lifecycle, ledger: Ledger, down: Collection[str]) -> list[FlowRecord]:
    """Book the plan's routes for flows that run, all or none. Returns those whose placement that changes."""
    instances, bookings = _instances(plan, ledger, ""), {}
    for index, route in enumerate(plan.flows):
        with _blaming(f"flows[{index}]"):
            if (record := lifecycle.flows.get(route.id)) is None:
                raise InputError(unknown("flow", route.id, lifecycle.flows))
            if (present := record.placement) is None:
                raise CapacityError(f"{route.id} is {record.state}, and so has no route to change")
            target = _placement(route, record.flow, instances, ledger)
            if replace(target, delay_ms=present.delay_ms) == present:
                continue
            if not lifecycle.is_settled(record):
                raise CapacityError(f"{route.id} is still being set up or moved; try again in a moment")
            if target.instances != present.instances and (reason := lifecycle.why_pinned(record)):
                raise CapacityError(reason)
            bookings[route.id] = Booking.of_move(record.flow, present, target)
    moved, before = [lifecycle.flows[flow_id] for flow_id in bookings], ledger.bookings(bookings)
    with _blaming("flows"):
        ledger.enter(bookings)
    try:
        for record in moved:
            with _blaming(f"flows: {record.flow.id}"):
                _require_usable(record.flow, ledger, down, record.placement.instances if record.placement else ())
    except InputError:
        ledger.enter(before)
        raise
    return moved


@contextmanager
def _blaming(field: str) -> Iterator[None]:
    try:
        yield
    except (CapacityError, InputError) as error:
        kind = ConflictError if isinstance(error, CapacityError) else InputError
        raise kind(f"{field}: {error}") from None


def _placement(route: Route, flow: Flow, instances: Mapping[str, Instance], ledger: Ledger) -> Placement:
    if missing := [name for name in route.instances if name not in instances]:
        raise InputError(unknown("instance", missing[0], instances))
    chain = tuple(instances[name] for name in route.instances)
    return Placement(chain, route.path or shortest_path(ledger.network, flow, chain), priorities=route.priorities)


def _require_usable(flow: Flow, ledger: Ledger, down: Collection[str], kept: Collection[Instance] = ()) -> None:
    """What the ledger leaves to whoever chose the flow's placement."""
    network, placement = ledger.network, ledger.placement(flow.id)
    if drained := [each for each in placement.instances if each.node in network.barred and each not in kept]:
        raise CapacityError(f"{drained[0].id} is on {drained[0].node}, which is drained")
    if not kept and (reason := obstacle(flow, ledger, down)):
        raise CapacityError(reason)
    if not works(network, placement.path):
        raise CapacityError("its path crosses a link or a switch that is down")
    require_in_time(flow, placement.delay_ms)


def _instances(plan: Plan, ledger: Ledger, field: str = "plan.") -> dict[str, Instance]:
    """A route may name the plan's instances, and those that run already."""
    for index, instance in enumerate(plan.instances):
        where = f"{field}instances[{index}]"
        if instance.type not in ledger.nf_types:
            raise InputError(f"{where}.type: {unknown('NF type', instance.type, ledger.nf_types)}")
        if instance.node not in ledger.network.index:
            raise InputError(f"{where}.node: {unknown('node', instance.node, ledger.network.index)}")
    return {**ledger.instances, **{instance.id: instance for instance in plan.instances}}
