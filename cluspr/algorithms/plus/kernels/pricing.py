"""What each pool costs an arriving flow, and the cheapest route at those prices."""

import math
from typing import NamedTuple

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper, kernel
from cluspr.algorithms.plus.kernels.routing import route
from cluspr.algorithms.plus.kernels.state import MISS_COST, State, Table, Terms, new_state, table
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import SLACK, Floats, Ints, Problem, Substrate
from cluspr.model import Flow

# In the units of MISS_COST.
_LAST_ROOM_PRICE, _PLANNED_OPENING_PRICE, _DRAINING_PRICE = 0.3, 0.1, 1.0
# A pool's price falls by a factor of e for each so many typical flows that it has room for.
_GUARDED_FLOWS = 3.0


class Prices(NamedTuple):
    pools: Table
    hosts: Table  # all room, the room that is free, and what is free and not counted on by the target
    kinds: Table
    settings: Table


def new_prices(substrate: Substrate, target: Target, typical_mbps: float, allowance: float) -> Prices:
    """Rent for an instance outside the target equals the cost of a miss when `allowance` instances run."""
    pools = table(target.counts.size, "planned running closing has_room barred evicts", "scarcity load_mbps")
    dependence = np.minimum(target.dependent_mbps / (np.maximum(target.counts, 1) * substrate.unit_mbps[:, None]), 1)
    pools["planned"] = target.counts.ravel()
    pools["scarcity"] = ((target.counts > 0) * (_LAST_ROOM_PRICE + MISS_COST * dependence**1.25)).ravel()
    hosts = table(substrate.host_count, "", "cores memory_gb free_cores free_gb spare_cores spare_gb")
    hosts["cores"], hosts["memory_gb"] = substrate.room.T + SLACK
    kinds = table(len(substrate.kinds), "", "cores memory_gb")
    kinds["cores"], kinds["memory_gb"] = substrate.size.T
    settings = table(1, "", "typical_mbps allowance eviction rent")
    settings["typical_mbps"], settings["allowance"], settings["eviction"] = typical_mbps, allowance, math.inf
    return Prices(pools, hosts, kinds, settings)


def new_router(substrate: Substrate, longest_chain: int) -> State:
    """A state for routing one flow, with a bin for each pool and a last one that is closed."""
    node, name = substrate.nodes[0].id, substrate.kinds[0].name
    problem = Problem(substrate, [Flow("", node, node, (name,) * longest_chain, 1)])
    number = np.arange(substrate.fits.size + 1)
    kind, host = np.divmod(number % substrate.fits.size, substrate.host_count)
    state = new_state(problem, Terms(1, math.inf), kind, host, np.minimum(number[::-1], 1), problem.stage_kind)
    # With every bin overloaded and no stiffness, a bin's weight is its price for each Mbit/s.
    state.bins["excess_mbps"] = 1
    return state


@kernel
def choose(state: State, prices: Prices, instance_pools: Ints, instance_loads_mbps: Floats) -> bool:
    """Point the stages of the state's one flow at the cheapest pools. False if some stage has none.

    An instance with a negative load is closing: it holds its cores and takes no flow. A full pool is offered at the
    price `eviction`, and is then marked with `evicts`.
    """
    flow, hosts, settings = state.flows[0], len(prices.hosts), prices.settings[0]
    for number in range(len(prices.pools)):
        pool = prices.pools[number]
        pool.running, pool.closing, pool.has_room, pool.evicts, pool.load_mbps = 0, 0, 0, 0, 0.0
    running = 0
    for number in range(len(instance_pools)):
        pool, load_mbps = prices.pools[instance_pools[number]], instance_loads_mbps[number]
        if load_mbps < -SLACK:
            pool.closing += 1
            continue
        running += 1
        pool.running, pool.load_mbps = pool.running + 1, pool.load_mbps + load_mbps
        pool.has_room += load_mbps + flow.rate_mbps <= state.kinds[instance_pools[number] // hosts].unit_mbps + SLACK
    _count_room(prices)

    pressure = (running / settings.allowance) ** 8.0
    settings.rent = rent = _DRAINING_PRICE + MISS_COST * (pressure if pressure < 4 else 4.0)
    for position in range(flow.end):
        stage = state.stages[position]
        kind, size = state.kinds[stage.kind], prices.kinds[stage.kind]
        stage.bin, kind.open = len(prices.pools), 0
        for number in range(stage.kind * hosts, (stage.kind + 1) * hosts):
            pool, host = prices.pools[number], prices.hosts[number % hosts]
            can_open = host.free_cores >= size.cores and host.free_gb >= size.memory_gb
            if pool.barred or not (pool.has_room or can_open or (pool.running and settings.eviction < math.inf)):
                continue
            # The last of a pool's room is kept for flows that depend on it, and what is beyond the target drains.
            left_mbps = pool.planned * kind.unit_mbps - pool.load_mbps - flow.rate_mbps
            price = pool.scarcity * flow.rate_mbps / settings.typical_mbps
            if left_mbps < -SLACK:
                price += _DRAINING_PRICE + 0.03 * rent
            else:
                price *= math.exp(-left_mbps / (_GUARDED_FLOWS * settings.typical_mbps))
            # To stand in the way of the target costs as much as a miss.
            if pool.has_room:
                price += MISS_COST * (pool.running > pool.planned and (host.spare_cores < 0 or host.spare_gb < 0))
            elif can_open and pool.running < pool.planned:
                price += _PLANNED_OPENING_PRICE
            else:
                opening = rent + MISS_COST * (host.spare_cores < size.cores or host.spare_gb < size.memory_gb)
                pool.evicts = pool.running > 0 and (settings.eviction < opening or not can_open)
                price += settings.eviction if pool.evicts else opening
            state.bins[number].weight = price / flow.rate_mbps
            state.open_bins[stage.kind, kind.open] = number
            kind.open += 1
        if kind.open == 0:
            return False
    state.bins[len(prices.pools)].node = flow.dst
    route(state, any_int(0), np.float64(1))
    return True


@helper
def _count_room(prices: Prices) -> None:
    for number in range(len(prices.hosts)):
        host = prices.hosts[number]
        host.free_cores = host.spare_cores = host.cores
        host.free_gb = host.spare_gb = host.memory_gb
        for kind in range(len(prices.kinds)):
            pool, size = prices.pools[kind * len(prices.hosts) + number], prices.kinds[kind]
            claimed = pool.running if pool.running > pool.planned else pool.planned
            host.free_cores -= (pool.running + pool.closing) * size.cores
            host.free_gb -= (pool.running + pool.closing) * size.memory_gb
            host.spare_cores -= claimed * size.cores
            host.spare_gb -= claimed * size.memory_gb
