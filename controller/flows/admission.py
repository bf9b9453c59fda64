"""Checks a request for flows against the network and the flows that are there, before anything changes."""

from collections.abc import Collection, Mapping, Sequence

from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError, unknown
from cluspr.model import Flow, Instance, Plan
from controller.flows import repair
from controller.state.records import ConflictError, FlowRecord, Placement
from controller.steering.classifier import Claims, Classifier

Request = tuple[Flow, Classifier]


def new_requests(requests: Sequence[Request], held: Mapping[str, FlowRecord], claims: Claims) -> list[Request]:
    """Those that do not repeat an earlier one. Raises ConflictError if any clashes with another flow."""
    fresh: dict[str, Request] = {}
    batch = Claims()
    for request in requests:
        flow, classifier = request
        record = held.get(flow.id)
        if request == fresh.get(flow.id) or (record and request == (record.flow, record.classifier)):
            continue
        if flow.id in fresh or (record and not record.ended):
            raise ConflictError(f"id: a different flow is already called {flow.id!r}", flow.id)
        if rival := claims.rival(flow, classifier) or batch.rival(flow, classifier):
            raise ConflictError(
                f"match: flow {flow.id!r} overlaps flow {rival!r}, or its replies; "
                "tell them apart by protocol, addresses or ports",
                rival,
            )
        fresh[flow.id] = request
        batch.add(flow, classifier)
    return list(fresh.values())


def book_plan(
    plan: Plan, flows: Sequence[Flow], allocation: Allocation, down: Collection[str]
) -> dict[str, Placement | str]:
    """Book the plan's routes for these flows, all or none. Returns each one's placement, or why the plan rejects it."""
    instances = _instances(plan, allocation)
    routes = {route.id: (index, route) for index, route in enumerate(plan.flows)}
    rejections = {rejection.id: rejection.reason for rejection in plan.rejected}
    outcomes: dict[str, Placement | str] = {}
    try:
        for flow in flows:
            if flow.id not in routes:
                if flow.id not in rejections:
                    raise InputError(f"plan.flows: flow {flow.id!r} is neither there nor in plan.rejected")
                outcomes[flow.id] = rejections[flow.id]
                continue
            index, route = routes[flow.id]
            try:
                if missing := [name for name in route.instances if name not in instances]:
                    raise InputError(unknown("instance", missing[0], instances))
                if reason := repair.obstacle(allocation, flow, down):
                    raise CapacityError(reason)
                chain = [instances[name] for name in route.instances]
                outcomes[flow.id] = repair.book(allocation, flow, chain, route.path or None)
            except (CapacityError, InputError) as error:
                kind = ConflictError if isinstance(error, CapacityError) else InputError
                raise kind(f"plan.flows[{index}]: {error}") from None
    except InputError:
        for flow_id, outcome in outcomes.items():
            if isinstance(outcome, Placement):
                allocation.release(flow_id)
        allocation.close_idle()
        raise
    return outcomes


def _instances(plan: Plan, allocation: Allocation) -> dict[str, Instance]:
    """A route may name the plan's instances, and those that run already."""
    for index, instance in enumerate(plan.instances):
        where = f"plan.instances[{index}]"
        if instance.type not in allocation.nf_types:
            raise InputError(f"{where}.type: {unknown('NF type', instance.type, allocation.nf_types)}")
        if instance.node not in allocation.network.index:
            raise InputError(f"{where}.node: {unknown('node', instance.node, allocation.network.index)}")
    return {**allocation.instances, **{instance.id: instance for instance in plan.instances}}
