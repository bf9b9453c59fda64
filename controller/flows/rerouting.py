"""Finds a placed flow another placement and books it, changing as little as possible."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from cluspr.algorithms.common.admission import best_walk
from cluspr.errors import CapacityError
from cluspr.model import Flow, Instance
from cluspr.network import Network
from controller.flows.ledger import Booking, Ledger, Placement
from controller.state.records import FlowRecord


def mend(ledger: Ledger, record: FlowRecord, lost: Collection[str]) -> bool:
    """Book a placement that works, without `lost` instances. Returns whether there is one."""
    left = tuple(each for each in record.left if each.id not in lost)
    if left == record.left and stays(ledger, record, lost):
        return True
    for placement in _repairs(ledger, record, lost):
        with suppress(CapacityError):
            _book(ledger, record, Booking(record.flow, placement, left))
            return True
    return False


def relocate(ledger: Ledger, record: FlowRecord, vacate: Collection[str], most_ms: float) -> str | None:
    """Book a move to a route of at most `most_ms` that has no instance on the nodes in `vacate`, or say why not."""
    flow, present, home = record.flow, record.placement, record.home
    assert present is not None and home is not None
    keep = [None if each.node in vacate else each.id for each in present.instances]
    offers = (
        [] if any(each.node in vacate for each in home.instances) else list(_paths_through(ledger, record, home, ()))
    )
    reason = "no other route is quick enough"
    for kept in keep, ():
        try:
            offers.append(_search(ledger, flow, kept, ()))
        except CapacityError as error:
            reason = str(error)
    # Within the bound the earlier offer wins, as it changes less. Beyond it only the delay counts.
    ranked = sorted((max(ledger.delay_ms(flow, o.path), record.tolerated_ms), at) for at, o in enumerate(offers))
    for offer in (offers[at] for delay_ms, at in ranked if delay_ms <= most_ms):
        try:
            _book(ledger, record, Booking.of_move(flow, present, offer))
            return None
        except CapacityError as error:
            reason = str(error)
    return reason


def works(network: Network, path: Sequence[str]) -> bool:
    return all(b in network.neighbours[a] for a, b in pairwise(path))


def shortest_path(network: Network, flow: Flow, instances: Sequence[Instance]) -> tuple[str, ...]:
    return network.walk([flow.src, *(instance.node for instance in instances), flow.dst])


def stays(ledger: Ledger, record: FlowRecord, lost: Collection[str]) -> bool:
    """Whether its placement works, on the path that it should take between its instances."""
    present, network = record.placement, ledger.network
    if not present or any(each.id in lost for each in present.instances) or not works(network, present.path):
        return False
    return present.path == (
        _chosen_path(ledger, record, present) or shortest_path(network, record.flow, present.instances)
    )


def _book(ledger: Ledger, record: FlowRecord, booking: Booking) -> None:
    """Each stage keeps the priority that it was given, whichever instance serves it."""
    assert record.home is not None
    placement = replace(booking.placement, priorities=record.home.priorities)
    ledger.enter({record.flow.id: booking._replace(placement=placement)})


def _chosen_path(ledger: Ledger, record: FlowRecord, wish: Placement) -> tuple[str, ...] | None:
    """The path that a plan or the algorithm chose through these instances, unless it is cut or has become too slow."""
    home = record.home
    if not (home and record.keeps_path and wish.instances == home.instances and works(ledger.network, home.path)):
        return None
    return home.path if ledger.delay_ms(record.flow, home.path) <= record.tolerated_ms else None


def _usable(ledger: Ledger, record: FlowRecord, instance: Instance, lost: Collection[str]) -> bool:
    network, present = ledger.network, record.placement.instances if record.placement else ()
    in_reach = math.isfinite(network.shortest_delay_ms(record.flow.src, instance.node))
    return in_reach and instance.id not in lost and (instance in present or instance.node not in network.barred)


def _paths_through(ledger: Ledger, record: FlowRecord, wish: Placement, lost: Collection[str]) -> Iterator[Placement]:
    if all(_usable(ledger, record, instance, lost) for instance in wish.instances):
        network = ledger.network
        for path in _chosen_path(ledger, record, wish), shortest_path(network, record.flow, wish.instances), wish.path:
            if path and works(network, path):
                yield Placement(wish.instances, path)


def _repairs(ledger: Ledger, record: FlowRecord, lost: Collection[str]) -> Iterator[Placement]:
    """The same instances on another path, else stand-ins for those that are gone, else any route."""
    flow, present, wish = record.flow, record.placement, record.placement or record.home
    assert wish is not None
    if math.isinf(ledger.network.shortest_delay_ms(flow.src, flow.dst)):
        return
    yield from _paths_through(ledger, record, wish, lost)
    survivors = [each.id if present and _usable(ledger, record, each, lost) else None for each in wish.instances]
    for keep in [survivors, ()] if any(survivors) else [()]:
        with suppress(CapacityError):
            yield _search(ledger, flow, keep, lost)


def _search(ledger: Ledger, flow: Flow, keep: Sequence[str | None], avoid: Collection[str]) -> Placement:
    """The chain router's best route with room. Raises CapacityError if there is none."""
    walk = best_walk(flow, ledger, keep, avoid)
    instances: list[Instance] = []
    for stage, (node, server) in enumerate(walk.servers):
        if isinstance(server, str):
            instances.append(ledger.instances[server])
        else:
            instances.append(ledger.open(flow.chain[stage], node) if server == stage else instances[server])
    ledger.close_idle(each.id for each in instances)  # the new ones were opened only to be named
    return Placement(tuple(instances), walk.path)
