"""Books placements in the ledger, and finds a flow a new one after a failure while moving as little as possible.

An instance that survives keeps its flows, and with them its connection state.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import TOLERANCE, Flow, Instance
from controller.state.records import FlowRecord, Placement


def book(allocation: Allocation, flow: Flow, instances: Sequence[Instance], path: Sequence[str] | None) -> Placement:
    """Admit a flow, opening those of its instances that do not exist. On an error nothing changes."""
    opened = []
    try:
        for instance in instances:
            if instance.id not in allocation.instances:
                opened.append(allocation.open(instance.type, instance.node, instance.id).id)
            elif (running := allocation.instances[instance.id]) != instance:
                raise CapacityError(f"{instance.id} is already a {running.type} instance on {running.node}")
        route = allocation.admit(flow, [instance.id for instance in instances], path)
    except BaseException:
        allocation.close_idle(opened)
        raise
    return Placement(tuple(instances), route.path, route.delay_ms)


def obstacle(allocation: Allocation, flow: Flow, down: Collection[str]) -> str | None:
    """Why no placement at all can serve the flow."""
    for node in flow.src, flow.dst:
        if node in down:
            return f"switch {node} is down"
    if math.isinf(allocation.network.shortest_delay_ms(flow.src, flow.dst)):
        return f"no working path leads from {flow.src} to {flow.dst}"
    return None


def reconsider(allocation: Allocation, record: FlowRecord, lost: Collection[str] = ()) -> Placement | None:
    """Book the flow's best placement on today's network in place of its present one, or release it if there is none.

    `lost` names instances that may not be used. Instances left idle are for the caller to close.
    """
    flow, present, home = record.flow, record.placement, record.home
    assert home is not None
    if present is not None:
        if _stays(allocation, record, lost):
            return present
        allocation.release(flow.id)
    # It goes back home only if it is not being served well where it is, as a move loses the NFs' state.
    homesick = present is None or (not flow.is_met_by(present.delay_ms) and present.instances != home.instances)
    choices = [_choose(allocation, flow, (present or home).instances, lost, substitute=True)]
    if homesick and (original := _choose(allocation, flow, home.instances, lost, substitute=False)) is not None:
        choices.append(original)
    viable = [choice for choice in choices if choice is not None]
    viable.sort(key=lambda choice: max(_delay_ms(allocation, flow, [each.node for each in choice]), flow.max_delay_ms))
    for choice in viable:
        for path in _paths(allocation, record, choice):
            with suppress(CapacityError):
                return book(allocation, flow, choice, path)
    return None


def _stays(allocation: Allocation, record: FlowRecord, lost: Collection[str]) -> bool:
    present, home, network = record.placement, record.home, allocation.network
    assert present is not None and home is not None
    if any(each.id in lost for each in present.instances) or not _works(allocation, present.path):
        return False
    if present.instances != home.instances and not record.flow.is_met_by(present.delay_ms):
        return False
    if record.pinned and present.instances == home.instances and _works(allocation, home.path):
        return present.path == home.path
    return present.path == network.walk(stops(record.flow, present.instances))


def _works(allocation: Allocation, path: Sequence[str]) -> bool:
    return all(b in allocation.network.neighbours[a] for a, b in pairwise(path))


def stops(flow: Flow, instances: Sequence[Instance]) -> list[str]:
    return [flow.src, *(instance.node for instance in instances), flow.dst]


def _delay_ms(allocation: Allocation, flow: Flow, nodes: Sequence[str]) -> float:
    links_ms = sum(allocation.network.shortest_delay_ms(a, b) for a, b in pairwise([flow.src, *nodes, flow.dst]))
    return links_ms + sum(allocation.nf_types[name].delay_ms for name in flow.chain)


def _paths(allocation: Allocation, record: FlowRecord, instances: Sequence[Instance]) -> Iterator[tuple[str, ...]]:
    """The path that was chosen for the flow, the shortest, its present one, and the shortest over links with room."""
    flow, home, present, network = record.flow, record.home, record.placement, allocation.network
    wanted = stops(flow, instances)
    if record.pinned and home and stops(flow, home.instances) == wanted and _works(allocation, home.path):
        yield home.path
    yield network.walk(wanted)
    if present and stops(flow, present.instances) == wanted and _works(allocation, present.path):
        yield present.path
    full = [
        (link.a, link.b)
        for link in network.links
        if min(allocation.link_free_mbps(link.a, link.b), allocation.link_free_mbps(link.b, link.a))
        < flow.rate_mbps - TOLERANCE
    ]
    try:
        detour = network.without(full).walk(wanted)
    except CapacityError:
        return
    yield detour


def _choose(
    allocation: Allocation, flow: Flow, wishes: Sequence[Instance], lost: Collection[str], substitute: bool
) -> list[Instance] | None:
    """The wished-for instances, with a stand-in for each that is gone: on its node, or with `substitute` anywhere."""
    network = allocation.network
    reachable = [math.isfinite(network.shortest_delay_ms(flow.src, wish.node)) for wish in wishes]
    chosen: list[Instance] = []
    opened: list[str] = []

    def has_room(instance: Instance) -> bool:
        needed_mbps = (1 + chosen.count(instance)) * flow.rate_mbps
        return instance.id not in lost and needed_mbps <= allocation.free_mbps(instance.id) + TOLERANCE

    def open_on(node: str, wish: Instance) -> Instance:
        same = node == wish.node and wish.id not in allocation.instances and wish.id not in lost
        opened.append(allocation.open(wish.type, node, wish.id if same else None).id)
        return allocation.instances[opened[-1]]

    def on_its_node(wish: Instance) -> Instance | None:
        if allocation.instances.get(wish.id) == wish and has_room(wish):
            return wish
        if wish.id not in allocation.instances and allocation.can_host(wish.type, wish.node):
            return open_on(wish.node, wish)
        others = (each for each in allocation.instances_on(wish.node) if each.type == wish.type and has_room(each))
        return next(others, None)

    def anywhere(wish: Instance) -> Instance | None:
        before = [instance.node for instance in chosen]
        after = [later.node for later, near in list(zip(wishes, reachable, strict=True))[len(chosen) + 1 :] if near]
        offers: list[tuple[str, Instance | None]] = [
            (each.node, each) for each in allocation.instances_of(wish.type) if has_room(each)
        ]
        offers += [(node.id, None) for node in network.nodes if allocation.can_host(wish.type, node.id)]
        # Within the bound a running instance wins, as it needs no start. Beyond it only the delay counts.
        ranked = [
            (max(delay_ms, flow.max_delay_ms), instance is None, delay_ms, index)
            for index, (node, instance) in enumerate(offers)
            if math.isfinite(delay_ms := _delay_ms(allocation, flow, [*before, node, *after]))
        ]
        if not ranked:
            return None
        node, instance = offers[min(ranked)[-1]]
        return instance or open_on(node, wish)

    for wish, near in zip(wishes, reachable, strict=True):
        if (found := (on_its_node(wish) if near else None) or (anywhere(wish) if substitute else None)) is None:
            break
        chosen.append(found)
    allocation.close_idle(opened)  # they only held their place while the later stages were chosen
    return chosen if len(chosen) == len(wishes) else None
