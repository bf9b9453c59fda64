"""Checks a request for flows against the network and the flows that are there, before anything changes."""

from collections.abc import Collection, Mapping, Sequence

from cluspr.algorithms.common.admission import obstacle
from cluspr.errors import CapacityError, InputError, unknown
from cluspr.model import Flow, Instance, Plan
from controller.flows.ledger import Booking, Ledger, Placement
from controller.flows.rerouting import shortest_path, works
from controller.state.records import ConflictError, FlowRecord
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


def book_plan(plan: Plan, flows: Sequence[Flow], ledger: Ledger, down: Collection[str]) -> dict[str, str]:
    """Book the plan's routes for these flows, all or none. Returns the plan's reasons for those that it rejects."""
    instances, network = _instances(plan, ledger), ledger.network
    routes = {route.id: (index, route) for index, route in enumerate(plan.flows)}
    rejections = {rejection.id: rejection.reason for rejection in plan.rejected if rejection.id not in routes}
    try:
        for flow in (flow for flow in flows if flow.id not in rejections):
            if flow.id not in routes:
                raise InputError(f"plan.flows: flow {flow.id!r} is neither there nor in plan.rejected")
            index, route = routes[flow.id]
            try:
                if missing := [name for name in route.instances if name not in instances]:
                    raise InputError(unknown("instance", missing[0], instances))
                chain = tuple(instances[name] for name in route.instances)
                path = route.path or shortest_path(network, flow, chain)
                ledger.enter({flow.id: Booking(flow, Placement(chain, path))})
                if reason := obstacle(flow, ledger, down):
                    raise CapacityError(reason)
                if not works(network, path):
                    raise CapacityError("its path crosses a link or a switch that is down")
                if drained := [each for each in chain if each.node in network.barred]:
                    raise CapacityError(f"{drained[0].id} is on {drained[0].node}, which is drained")
            except (CapacityError, InputError) as error:
                kind = ConflictError if isinstance(error, CapacityError) else InputError
                raise kind(f"plan.flows[{index}]: {error}") from None
    except InputError:
        ledger.enter(dict.fromkeys(flow.id for flow in flows))
        raise
    return rejections


def _instances(plan: Plan, ledger: Ledger) -> dict[str, Instance]:
    """A route may name the plan's instances, and those that run already."""
    for index, instance in enumerate(plan.instances):
        where = f"plan.instances[{index}]"
        if instance.type not in ledger.nf_types:
            raise InputError(f"{where}.type: {unknown('NF type', instance.type, ledger.nf_types)}")
        if instance.node not in ledger.network.index:
            raise InputError(f"{where}.node: {unknown('node', instance.node, ledger.network.index)}")
    return {**ledger.instances, **{instance.id: instance for instance in plan.instances}}
