"""Turns the solver's values into an allocation, which checks every capacity again."""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.algorithms.ilp.model import Model, Pool
from cluspr.algorithms.ilp.objective import Objective
from cluspr.algorithms.paper.routing import Router
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import TOLERANCE, Flow

Use = tuple[str, int]  # A flow and a stage of its chain.
Packing = dict[Pool, list[list[Use]]]


def pack(model: Model, values: NDArray[np.int64], flows: Mapping[str, Flow], allocation: Allocation) -> Packing:
    """Each pool's instances with their uses: the solver's where it chose them, and otherwise first-fit decreasing."""
    packing: Packing = {}
    for pool, served in model.served.items():
        uses = sorted(
            (use for use, column in served.items() if values[column]), key=lambda use: -flows[use[0]].rate_mbps
        )
        bins: dict[int, list[Use]] = {}
        load_mbps = [0.0] * len(uses)
        for use in uses:
            if pool in model.packed:
                position = int(values[model.packed[pool][use]].argmax())
            else:
                most_mbps = allocation.nf_types[pool[0]].rate_mbps + TOLERANCE - flows[use[0]].rate_mbps
                position = next(position for position, load in enumerate(load_mbps) if load <= most_mbps)
                load_mbps[position] += flows[use[0]].rate_mbps
            bins.setdefault(position, []).append(use)
        packing[pool] = list(bins.values())
    return packing


def to_allocation(
    model: Model,
    values: NDArray[np.int64],
    packing: Packing,
    flows: Mapping[str, Flow],
    like: Allocation,
    cheapest: CheapestPaths,
) -> Allocation:
    """The solution on a ledger of its own, less the flows that a pool could not really hold."""
    allocation, instance_of = Allocation(like.network, like.nf_types.values()), {}
    for spare in (False, True):  # Instances that the solver did not count on get what cores are left.
        for pool, bins in packing.items():
            counted = values[model.running[pool]]
            for uses in bins[counted:] if spare else bins[:counted]:
                if allocation.can_host(*pool):
                    instance_of.update(dict.fromkeys(uses, allocation.open(*pool)))
    for flow in flows.values():
        chain = [instance_of[flow.id, stage] for stage in range(len(flow.chain)) if (flow.id, stage) in instance_of]
        if not values[model.admitted[flow.id]] or len(chain) < len(flow.chain):
            continue
        path, ends = [flow.src], [*(instance.node for instance in chain), flow.dst]
        for segment, end in enumerate(ends):
            if (flow.id, segment) not in model.crossed:
                path += cheapest.walk([path[-1], end])[1:]
            elif end != path[-1]:
                chosen = nx.DiGraph([arc for arc, column in model.crossed[flow.id, segment].items() if values[column]])
                path += nx.shortest_path(chosen, path[-1], end)[1:]
        with suppress(CapacityError):  # The solver's tolerance is wider than the ledger's.
            allocation.admit(flow, [instance.id for instance in chain], path)
    allocation.close_idle()
    return allocation


def fill_gaps(flows: Iterable[Flow], allocation: Allocation, objective: Objective) -> None:
    """Admit what fits on the running instances and pays. That improves a solution that was cut short."""
    router = Router(allocation, balance=False)
    for flow in sorted(flows, key=lambda flow: flow.rate_mbps):
        if flow.id not in allocation.routes and (instances := router.choose(flow)) is not None:
            with suppress(CapacityError):
                allocation.admit(flow, instances)
                if objective.of_route(flow.id, allocation) > -TOLERANCE:
                    allocation.release(flow.id)
                else:
                    router = Router(allocation, balance=False)
