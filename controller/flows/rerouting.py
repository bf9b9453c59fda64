"""Finds a placed flow another placement and books it, changing as little as possible."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from cluspr.algorithms.common.admission import Walk, best_walk
from cluspr.errors import CapacityError
from cluspr.model import Flow, Instance
from cluspr.network import Network
from controller.flows.ledger import Booking, Ledger, Placement
from controller.flows.strict_bounds import LateError, StrictBounds
from controller.state.records import FlowRecord

_TRIES = 4  # each avoids the instances at which the ones before would have made a strict flow wait too long


def mend(
    ledger: Ledger, bounds: StrictBounds, record: FlowRecord, lost: Collection[str], is_late: bool
) -> CapacityError | None:
    """Book a placement that works, without `lost` instances and in time for a strict flow, or say why there is none."""
    left = tuple(each for each in record.left if each.id not in lost)
    if left == record.left and not is_late and stays(ledger, record, lost):
        return None

    def offers(avoid: Collection[str]) -> Iterator[Booking]:
        return (Booking(record.flow, placement, left) for placement in _repairs(ledger, record, avoid))

    return _book_first(bounds, record, offers, lost)


def relocate(
    ledger: Ledger, bounds: StrictBounds, record: FlowRecord, vacate: Collection[str], most_ms: float
) -> CapacityError | None:
    """Book a move to a route of at most `most_ms` that has no instance on the nodes in `vacate`, or say why not."""
    flow, present, home = record.flow, record.placement, record.home
    assert present is not None and home is not None

    def offers(avoid: Collection[str]) -> Iterator[Booking]:
        keep = [None if each.node in vacate or each.id in avoid else each.id for each in present.instances]
        at_home = not any(each.node in vacate for each in home.instances)
        found = list(_paths_through(ledger, record, home, avoid)) if at_home else []
        refusal = CapacityError("no other route is quick enough")
        for kept in keep, ():
            try:
                found.append(_search(ledger, record, kept, avoid))
            except CapacityError as error:
                refusal = error
        # Within the bound the earlier offer wins, as it changes less. Beyond it only the delay counts.
        ranked = sorted((max(ledger.delay_ms(flow, o.path), record.tolerated_ms), at) for at, o in enumerate(found))
        if not (quick := [found[at] for delay_ms, at in ranked if delay_ms <= most_ms]):
            raise refusal
        return (Booking.of_move(flow, present, offer) for offer in quick)

    return _book_first(bounds, record, offers, ())


def works(network: Network, path: Sequence[str]) -> bool:
    return all(b in network.neighbours[a] for a, b in pairwise(path))


def shortest_path(network: Network, flow: Flow, instances: Sequence[Instance]) -> tuple[str, ...]:
    return network.walk([flow.src, *(instance.node for instance in instances), flow.dst])


def stays(ledger: Ledger, record: FlowRecord, lost: Collection[str]) -> bool:
    """Whether its placement works, on the path that it should take between its instances, and in time if strict."""
    present, network = record.placement, ledger.network
    if not present or any(each.id in lost for each in present.instances) or not works(network, present.path):
        return False
    if record.flow.strict and not record.flow.is_met_by(ledger.delay_ms(record.flow, present.path)):
        return False
    return present.path == (
        _chosen_path(ledger, record, present) or shortest_path(network, record.flow, present.instances)
    )


def _book_first(
    bounds: StrictBounds,
    record: FlowRecord,
    offers: Callable[[Collection[str]], Iterator[Booking]],
    lost: Collection[str],
) -> CapacityError | None:
    """`offers` is given the instances to avoid, and may end by raising CapacityError. Returns the last refusal.

    Each stage keeps its priority, whichever instance serves it. A strict flow that would wait too long goes first.
    """
    assert record.home is not None
    ranks = dict.fromkeys([record.home.priorities, *([()] if record.flow.id in bounds.queueing else [])])
    refusal, avoid = CapacityError("no working path is left"), set(lost)
    for _ in range(_TRIES):
        refusals: list[CapacityError] = []
        try:
            for booking in offers(avoid):
                for priorities in ranks:
                    try:
                        bounds.book(booking._replace(placement=replace(booking.placement, priorities=priorities)))
                        return None
                    except CapacityError as error:
                        refusals.append(error)
        except CapacityError as error:
            refusals.append(error)
        # What a later try lacks is only what it was told to avoid.
        refusal = refusals[-1] if refusals and len(avoid) == len(lost) else refusal
        if (crowded := {name for each in refusals if isinstance(each, LateError) for name in each.crowded}) <= avoid:
            break
        avoid |= crowded
    return refusal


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
    if any(survivors):
        with suppress(CapacityError):
            yield _search(ledger, record, survivors, lost)
    yield _search(ledger, record, (), lost)


def _search(ledger: Ledger, record: FlowRecord, keep: Sequence[str | None], avoid: Collection[str]) -> Placement:
    """The chain router's best route with room. Raises CapacityError if there is none."""
    flow, walk = record.flow, best_walk(record.flow, ledger, keep, avoid)
    if record.saves_servers:
        walk = _on_nodes_in_use(ledger, flow, walk, keep, avoid)
    instances: list[Instance] = []
    with ledger.lifted(flow.id):  # a new instance may need the cores that the flow's load gives back
        for stage, (node, server) in enumerate(walk.servers):
            if isinstance(server, str):
                instances.append(ledger.instances[server])
            else:
                instances.append(ledger.open(flow.chain[stage], node) if server == stage else instances[server])
    ledger.close_idle(each.id for each in instances)  # the new ones were opened only to be named
    return Placement(tuple(instances), walk.path)


def _on_nodes_in_use(
    ledger: Ledger, flow: Flow, walk: Walk, keep: Sequence[str | None], avoid: Collection[str]
) -> Walk:
    """In place of a walk that starts another server, one that does not, unless that makes the flow late."""
    in_use = {each.node for each in ledger.instances.values() if each.id not in avoid}
    if any(node not in in_use for node, _ in walk.servers):
        idle = ledger.network.barred.union(node for node in ledger.network.index if node not in in_use)
        with suppress(CapacityError), ledger.barring(idle):
            other = best_walk(flow, ledger, keep, avoid)
            return other if flow.is_met_by(other.delay_ms) or other.delay_ms <= walk.delay_ms else walk
    return walk
