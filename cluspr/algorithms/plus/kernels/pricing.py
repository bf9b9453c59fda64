"""What each instance, and each new one, costs an arriving flow. A pool is the instances of one type on one host."""

import math
from typing import NamedTuple

import numpy as np

from cluspr.algorithms.common.compiled import helper, kernel
from cluspr.algorithms.plus.kernels.offers import Tender
from cluspr.algorithms.plus.kernels.state import MISS_COST, Table, table
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import SLACK, Floats, Substrate

# In the units of MISS_COST.
_LAST_ROOM_PRICE, _PLANNED_OPENING_PRICE, _DRAINING_PRICE = 0.3, 0.1, 1.0
# Of a pool's instances the fullest is the cheapest, by a hair.
_TIE_PRICE = 1e-6
# A pool's price falls by a factor of e for each so many typical flows that it has room for.
_GUARDED_FLOWS = 3.0


class Prices(NamedTuple):
    pools: Table  # `toll` is added to all a pool's offers, and `opening_toll` to that of a new instance
    room: Floats  # by host and resource
    spare: Floats  # what is free, and not counted on by the target
    settings: Table  # with `spreads`, a new instance is offered even where one has room


def new_prices(substrate: Substrate, target: Target, typical_mbps: float, allowance: float) -> Prices:
    """Rent for an instance outside the target equals the cost of a miss when `allowance` instances run."""
    pools = table(
        target.counts.size,
        "planned running has_room barred emptiest",
        "scarcity eviction toll opening_toll load_mbps price",
    )
    dependence = np.minimum(target.dependent_mbps / (np.maximum(target.counts, 1) * substrate.unit_mbps[:, None]), 1)
    pools["planned"] = target.counts.ravel()
    pools["scarcity"] = ((target.counts > 0) * (_LAST_ROOM_PRICE + MISS_COST * dependence**1.25)).ravel()
    settings = table(1, "spreads", "typical_mbps allowance rent")
    settings["typical_mbps"], settings["allowance"] = typical_mbps, allowance
    return Prices(pools, np.ascontiguousarray(substrate.room + SLACK), np.zeros(substrate.room.shape), settings)


def new_instances(count: int) -> Table:
    """The running instances. One that is `closing` takes no flow, and one in pool -1 is on no host."""
    return table(count, "pool closing", "load_mbps")


@kernel
def make_offers(tender: Tender, prices: Prices, instances: Table) -> None:
    """A full instance is offered at its pool's price of `eviction`, and is then marked with `evicts`."""
    flow, hosts, settings = tender.flow[0], len(prices.room), prices.settings[0]
    pressure = (_take_stock(tender, prices, instances) / settings.allowance) ** 8.0
    settings.rent = rent = _DRAINING_PRICE + MISS_COST * min(pressure, 4.0)
    for position in range(flow.length):
        stage = tender.stages[position]
        kind, stage.offered = tender.kinds[stage.kind], 0
        growth = kind.cores_per_mbps * flow.rate_mbps
        for host in range(hosts):
            # The last of a pool's room is kept for flows that depend on it, and what is beyond the target drains.
            pool = prices.pools[stage.kind * hosts + host]
            left_mbps = pool.planned * kind.room_mbps - pool.load_mbps - flow.rate_mbps
            pool.price = pool.scarcity * flow.rate_mbps / settings.typical_mbps
            if left_mbps < -SLACK:
                pool.price += _DRAINING_PRICE + 0.03 * rent
            else:
                pool.price *= math.exp(-left_mbps / (_GUARDED_FLOWS * settings.typical_mbps))
            pool.price += pool.toll
            if pool.barred or (pool.has_room and not settings.spreads):
                continue
            if _has_room(tender.free[host], tender.size[stage.kind], 1.0, growth):
                offer = tender.offers[position, stage.offered]
                offer.host, offer.instance, offer.evicts, offer.free_mbps = host, -1, 0, kind.room_mbps
                offer.planned, offer.price = pool.running < pool.planned, pool.price + _PLANNED_OPENING_PRICE
                if not offer.planned:
                    # To stand in the way of the target costs as much as a miss.
                    in_the_way = not _has_room(prices.spare[host], tender.size[stage.kind], 1.0, 0.0)
                    offer.price = pool.price + rent + MISS_COST * in_the_way
                offer.price, offer.eviction = offer.price + pool.opening_toll, math.inf
                stage.offered += 1

        for number in range(len(instances)):
            instance = instances[number]
            pool, host = prices.pools[instance.pool], instance.pool % hosts
            if instance.pool // hosts != stage.kind or instance.closing or pool.barred:
                continue
            offer = tender.offers[position, stage.offered]
            offer.host, offer.instance, offer.planned, offer.eviction = host, number, 1, pool.eviction
            offer.free_mbps = kind.room_mbps - instance.load_mbps
            offer.evicts = flow.rate_mbps > offer.free_mbps + SLACK
            offer.price = pool.price + _TIE_PRICE * offer.free_mbps / kind.room_mbps
            if offer.evicts:
                offer.price += pool.eviction
                stage.offered += pool.eviction < math.inf and not pool.has_room
                continue
            if pool.running > pool.planned:
                offer.price += MISS_COST * (not _has_room(prices.spare[host], tender.size[stage.kind], 0.0, 0.0))
                offer.price += _DRAINING_PRICE * (settings.spreads and number == pool.emptiest)
            stage.offered += growth == 0 or growth <= tender.free[host, 0]


@helper
def _take_stock(tender: Tender, prices: Prices, instances: Table) -> int:
    """Work out what each pool and host has, and return the number of instances that take flows."""
    hosts, resources = prices.room.shape
    for number in range(len(prices.pools)):
        pool = prices.pools[number]
        pool.running, pool.has_room, pool.load_mbps = 0, 0, 0.0
    for host in range(hosts):
        for resource in range(resources):
            tender.free[host, resource] = prices.spare[host, resource] = prices.room[host, resource]
    running = 0
    for number in range(len(instances)):
        instance = instances[number]
        if instance.pool < 0:
            continue
        pool, kind, host = prices.pools[instance.pool], instance.pool // hosts, instance.pool % hosts
        tender.free[host, 0] -= tender.kinds[kind].cores_per_mbps * instance.load_mbps
        for resource in range(resources):
            tender.free[host, resource] -= tender.size[kind, resource]
        if not instance.closing:
            if pool.running == 0 or instance.load_mbps < instances[pool.emptiest].load_mbps:
                pool.emptiest = number
            running, pool.running, pool.load_mbps = running + 1, pool.running + 1, pool.load_mbps + instance.load_mbps
            pool.has_room += instance.load_mbps + tender.flow[0].rate_mbps <= tender.kinds[kind].room_mbps + SLACK
    for kind in range(len(tender.kinds)):
        for host in range(hosts):
            pool = prices.pools[kind * hosts + host]
            for resource in range(resources):
                prices.spare[host, resource] -= max(pool.running, pool.planned) * tender.size[kind, resource]
    return running


@helper
def _has_room(left: Floats, size: Floats, count: float, more_cores: float) -> bool:
    enough = left[0] >= count * size[0] + more_cores
    for resource in range(1, len(left)):
        enough &= left[resource] >= count * size[resource]
    return enough
