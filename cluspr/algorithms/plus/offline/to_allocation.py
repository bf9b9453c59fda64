"""Turns what the searches found into allocations. These check every capacity again."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from cluspr.algorithms.plus.kernels.bookings import Bookings
from cluspr.algorithms.plus.kernels.state import State, Table
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import Flow


def empty(substrate: Substrate) -> Allocation:
    return Allocation(substrate.network, substrate.kinds)


def from_state(problem: Problem, state: State) -> Allocation:
    """A packed plan along shortest paths, less the flows for which a link or an instance has no room."""
    allocation = empty(problem.substrate)
    names = _open(problem.substrate, allocation, state.bins)
    for flow, stages in _chains(problem):
        with suppress(CapacityError):
            allocation.admit(flow, [names[number] for number in state.stages["bin"][stages].tolist()])
    allocation.close_idle()
    return allocation


def from_bookings(problem: Problem, bookings: Bookings) -> Allocation:
    substrate, allocation, running = (
        problem.substrate,
        empty(problem.substrate),
        np.flatnonzero(bookings.slots["users"]),
    )
    names = dict(zip(running.tolist(), _open(substrate, allocation, bookings.slots[running]), strict=True))
    for (flow, stages), hops, arcs in zip(_chains(problem), bookings.flows["hops"], bookings.paths, strict=True):
        if hops >= 0:
            path = [flow.src, *(substrate.nodes[node].id for node in bookings.arcs["head"][arcs[:hops]])]
            with suppress(CapacityError):  # Only rounding could cause it.
                allocation.admit(flow, [names[slot] for slot in bookings.stages["slot"][stages].tolist()], path)
    allocation.close_idle()
    return allocation


def hand_over(packed: Problem, state: State, problem: Problem, bookings: Bookings) -> None:
    """Point the stages of new bookings at the instances that a packed plan, of all flows or some, gave them."""
    pool = state.bins["kind"] * len(problem.substrate.nodes) + state.bins["node"]
    slot = bookings.pools["first"][pool] + np.arange(len(pool)) - np.searchsorted(pool, pool)
    slot[slot >= bookings.pools["end"][pool]] = -1
    slots = {flow.id: slot[state.stages["bin"][stages]] for flow, stages in _chains(packed)}
    for flow, stages in _chains(problem):
        bookings.stages["slot"][stages] = slots.get(flow.id, -1)


def copy_plan(source: Allocation, flows: Sequence[Flow], target: Allocation) -> None:
    names = {name: target.open(instance.type, instance.node).id for name, instance in source.instances.items()}
    for flow in flows:
        if route := source.routes.get(flow.id):
            target.admit(flow, [names[name] for name in route.instances], route.path, route.priorities)


def _chains(problem: Problem) -> Iterator[tuple[Flow, slice]]:
    return zip(problem.flows, (slice(*ends) for ends in pairwise(problem.first.tolist())), strict=True)


def _open(substrate: Substrate, allocation: Allocation, instances: Table) -> list[str]:
    return [allocation.open(substrate.kinds[one["kind"]].name, substrate.nodes[one["node"]].id).id for one in instances]
