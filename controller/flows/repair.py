"""Finds a flow a new placement after a failure, changing as little as possible."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from cluspr.algorithms.common.admission import best_walk
from cluspr.errors import CapacityError
from cluspr.model import Flow, Instance
from cluspr.network import Network
from controller.flows.ledger import Booking, Ledger, Placement
from controller.state.records import FlowRecord


def reconsider(ledger: Ledger, record: FlowRecord, lost: Collection[str] = ()) -> Placement | None:
    """Book the flow's best placement on the working network, if it has one. `lost` instances may not be used."""
    flow = record.flow
    if _stays(ledger, record, lost):
        return ledger.placement(flow.id)
    for placement in _offers(ledger, record, lost):
        with suppress(CapacityError):
            ledger.enter({flow.id: Booking(flow, placement)})
            return ledger.placement(flow.id)
    return None


def works(network: Network, path: Sequence[str]) -> bool:
    return all(b in network.neighbours[a] for a, b in pairwise(path))


def shortest_path(network: Network, flow: Flow, instances: Sequence[Instance]) -> tuple[str, ...]:
    return network.walk([flow.src, *(instance.node for instance in instances), flow.dst])


def _stays(ledger: Ledger, record: FlowRecord, lost: Collection[str]) -> bool:
    present, home, network = record.placement, record.home, ledger.network
    assert home is not None
    if not present or any(each.id in lost for each in present.instances) or not works(network, present.path):
        return False
    if present.instances != home.instances and not record.flow.is_met_by(present.delay_ms):
        return False
    if record.pinned and present.instances == home.instances and works(network, home.path):
        return present.path == home.path
    return present.path == shortest_path(network, record.flow, present.instances)


def _offers(ledger: Ledger, record: FlowRecord, lost: Collection[str]) -> Iterator[Placement]:
    flow, present, home, network = record.flow, record.placement, record.home, ledger.network
    assert home is not None

    def usable(instance: Instance) -> bool:
        in_reach = math.isfinite(network.shortest_delay_ms(flow.src, instance.node))
        runs = ledger.instances.get(instance.id) == instance
        return in_reach and instance.id not in lost and (runs or ledger.can_host(instance.type, instance.node))

    homesick = not present or not flow.is_met_by(present.delay_ms)
    for wish in filter(None, [home if homesick else None, present]):
        if all(map(usable, wish.instances)):
            if record.pinned and wish.instances == home.instances and works(network, home.path):
                yield home
            yield Placement(wish.instances, shortest_path(network, flow, wish.instances))
    if present:
        if works(network, present.path) and all(map(usable, present.instances)):
            yield present
        yield from _search(ledger, flow, [each.id if usable(each) else None for each in present.instances], lost)
    yield from _search(ledger, flow, (), lost)


def _search(ledger: Ledger, flow: Flow, keep: Sequence[str | None], avoid: Collection[str]) -> Iterator[Placement]:
    """The engine's best route with room, if there is one."""
    try:
        walk = best_walk(flow, ledger, keep, avoid)
    except CapacityError:
        return
    instances: list[Instance] = []
    for stage, (node, server) in enumerate(walk.servers):
        if isinstance(server, str):
            instances.append(ledger.instances[server])
        else:
            instances.append(ledger.open(flow.chain[stage], node) if server == stage else instances[server])
    ledger.close_idle(each.id for each in instances)  # the new ones were opened only to be named
    yield Placement(tuple(instances), walk.path, walk.delay_ms)
