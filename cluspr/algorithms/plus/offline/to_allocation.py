"""Turns what the searches found into allocations. These check every capacity again."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from cluspr.algorithms.plus.kernels.ledger import Ledger
from cluspr.algorithms.plus.kernels.state import State, Table
from cluspr.algorithms.plus.problem import Problem, Sites
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import Flow


def empty(sites: Sites) -> Allocation:
    return Allocation(sites.network, sites.kinds)


def from_state(problem: Problem, state: State) -> Allocation:
    """A packed plan along shortest paths, less the flows for which a link or an instance has no room."""
    allocation = empty(problem.sites)
    names = _open(problem.sites, allocation, state.bins)
    for flow, stages in _chains(problem):
        with suppress(CapacityError):
            allocation.admit(flow, [names[number] for number in state.stages["bin"][stages].tolist()])
    allocation.close_idle()
    return allocation


def from_ledger(problem: Problem, ledger: Ledger) -> Allocation:
    sites, allocation, running = problem.sites, empty(problem.sites), np.flatnonzero(ledger.slots["users"])
    names = dict(zip(running.tolist(), _open(sites, allocation, ledger.slots[running]), strict=True))
    for (flow, stages), hops, arcs in zip(_chains(problem), ledger.flows["hops"], ledger.paths, strict=True):
        if hops >= 0:
            path = [flow.src, *(sites.nodes[node].id for node in ledger.arcs["head"][arcs[:hops]])]
            with suppress(CapacityError):  # Only rounding could cause it.
                allocation.admit(flow, [names[slot] for slot in ledger.stages["slot"][stages].tolist()], path)
    allocation.close_idle()
    return allocation


def hand_over(packed: Problem, state: State, problem: Problem, ledger: Ledger) -> None:
    """Point a new ledger's stages at the instances that a packed plan, of all its flows or some, gave them."""
    pool = state.bins["kind"] * len(problem.sites.nodes) + state.bins["node"]
    slot = ledger.pools["first"][pool] + np.arange(len(pool)) - np.searchsorted(pool, pool)
    slot[slot >= ledger.pools["end"][pool]] = -1
    slots = {flow.id: slot[state.stages["bin"][stages]] for flow, stages in _chains(packed)}
    for flow, stages in _chains(problem):
        ledger.stages["slot"][stages] = slots.get(flow.id, -1)


def copy_plan(source: Allocation, flows: Sequence[Flow], target: Allocation) -> None:
    names = {name: target.open(instance.type, instance.node).id for name, instance in source.instances.items()}
    for flow in flows:
        if route := source.routes.get(flow.id):
            target.admit(flow, [names[name] for name in route.instances], route.path)


def _chains(problem: Problem) -> Iterator[tuple[Flow, slice]]:
    return zip(problem.flows, (slice(*ends) for ends in pairwise(problem.first.tolist())), strict=True)


def _open(sites: Sites, allocation: Allocation, instances: Table) -> list[str]:
    return [allocation.open(sites.kinds[one["kind"]].name, sites.nodes[one["node"]].id).id for one in instances]
