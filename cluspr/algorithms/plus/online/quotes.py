"""Finds what it would cost to serve one flow, and where. It changes nothing in the allocation."""

import math
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cluspr.algorithms.plus.kernels.crowding import charge_for_crowding
from cluspr.algorithms.plus.kernels.harm import FULLEST, PRIORITIES
from cluspr.algorithms.plus.kernels.offers import SAFE_SHARE, choose, counted_ms, new_tender, risk
from cluspr.algorithms.plus.kernels.pricing import make_offers, new_instances, new_prices
from cluspr.algorithms.plus.kernels.state import MISS_COST, Terms
from cluspr.algorithms.plus.online.layouts import Demand
from cluspr.algorithms.plus.online.market import Market
from cluspr.algorithms.plus.online.queues import DETOUR_PRICE, Queues
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import Substrate, shortest_counted_ms
from cluspr.allocation import Allocation
from cluspr.model import Flow, Instance

# What it costs to have another flow make room. A miss costs MISS_COST.
_EVICTION_PRICE = 4.5
# Where room is short, a longer way within the bound matters little.
_DELAY_WEIGHT_WHEN_SHORT = 0.15

# The kernels' formulas as plain Python, which they are already if compiling is turned off.
_counted_ms, _risk = getattr(counted_ms, "py_func", counted_ms), getattr(risk, "py_func", risk)

Pool = tuple[str, str]  # an NF type and a node


class Standing(IntEnum):
    IN_TIME = 0
    LATE = 1
    FAR = 2  # late, and beyond the stretch limit


class Quote(NamedTuple):
    """The cheapest way to serve a flow."""

    pools: list[Pool]  # one for each stage
    servers: list[str | int]  # an instance, or the number of the stage that opens one
    priorities: list[int]
    path: Sequence[str]
    full: list[Pool]  # those from which other flows would have to move
    standing: Standing
    is_planned: bool  # it opens no instance beyond the target
    refusal: str | None  # why a new flow is not worth this room


class Quoter:
    """For one network. With `queueing` it counts waiting, and must `follow` each change of the routes."""

    def __init__(self, substrate: Substrate, terms: Terms, queueing: str | None, server_toll: float = 0) -> None:
        self.substrate, self._terms, self._server_toll = substrate, terms, server_toll
        self.market: Market | None = None
        self.closing: set[str] = set()  # instances that are being emptied, and take no flow
        self.queues = Queues(substrate, tail=queueing == "p99") if queueing else None
        self.fullest = FULLEST if queueing else 1.0
        self._tail = float(queueing == "p99")
        self._tender = new_tender(substrate, 0, 0, self.fullest)
        self._pool = {
            (kind.name, node.id): number * substrate.host_count + host
            for number, kind in enumerate(substrate.kinds)
            for host, node in enumerate(substrate.nodes[: substrate.host_count])
        }
        self._running: list[Instance] = []
        self._numbers: dict[str, int] = {}
        self._instances = new_instances(0)

    def steer(self, target: Target, sample: Sequence[Flow], allowance: float, caution: float) -> None:
        """Price pools by this target. Rent for other instances rises steeply as their total nears `allowance`.

        `caution` scales the price of the room that flows with tight bounds depend on.
        """
        typical_mbps = sum(flow.rate_mbps for flow in sample) / len(sample) if sample else 1.0
        self.target, self._prices = target, new_prices(self.substrate, target, typical_mbps, allowance)
        self._prices.pools["scarcity"] *= caution
        shortest_ms = [self.substrate.network.shortest_delay_ms(flow.src, flow.dst) for flow in sample]
        self._least_ms = shortest_counted_ms(np.array(shortest_ms))

    @property
    def rent(self) -> float:
        """What an instance beyond the target cost in the last quote, in misses."""
        return float(self._prices.settings["rent"][0]) / MISS_COST

    def follow(self, allocation: Allocation) -> None:
        if self.queues:
            self._follow_instances(allocation)
            self.queues.follow_routes(allocation)

    def standing(self, flow: Flow, allocation: Allocation) -> Standing:
        """Of a running flow."""
        route = allocation.routes[flow.id]
        if flow.is_met_by(route.delay_ms):
            return Standing.LATE if self.queues and self.queues.is_late(flow) else Standing.IN_TIME
        is_far = allocation.network.shortest_delay_ms(flow.src, flow.dst) < math.inf and (
            route.delay_ms - flow.max_delay_ms + self.substrate.limit_ms(flow) > self._knee_ms(flow)
        )
        return Standing.FAR if is_far else Standing.LATE

    def late(self, allocation: Allocation) -> list[Flow]:
        if self.queues:
            return [allocation.flows[name] for name in self.queues.late()]
        routes = allocation.routes
        return [flow for name, flow in allocation.flows.items() if not flow.is_met_by(routes[name].delay_ms)]

    def quote(
        self,
        flow: Flow,
        allocation: Allocation,
        barred: Collection[Pool] = (),
        unyielding: Collection[Pool] | None = None,
    ) -> Quote | None:
        """A running flow may count on the room that it holds.

        If `unyielding` is given, other flows may be expected to move out of any pool but those.
        """
        self._follow_instances(allocation)
        self._describe(flow)
        instances, prices, tender = self._instances, self._prices, self._tender
        loads_mbps = np.fromiter(map(allocation.load_mbps, self._numbers), float, len(instances))
        for name in route.instances if (route := allocation.routes.get(flow.id)) else ():
            loads_mbps[self._numbers[name]] -= flow.rate_mbps
        self.closing &= self._numbers.keys()
        instances["load_mbps"], instances["closing"], prices.pools["barred"] = loads_mbps, 0, 0
        if self.closing:
            instances["closing"][[self._numbers[name] for name in self.closing]] = 1
        if barred:
            prices.pools["barred"][[self._pool[pool] for pool in barred]] = 1
        prices.pools["eviction"] = math.inf if unyielding is None else _EVICTION_PRICE
        if unyielding:
            prices.pools["eviction"][[self._pool[pool] for pool in unyielding]] = math.inf
        prices.settings["spreads"] = bool(self.queues) or len(set(flow.chain)) < len(flow.chain)
        if self.market or self._server_toll:
            self._set_tolls(flow)
        # If no detour leads round a link that is too full, other hosts may do without it.
        for dearest_link in (DETOUR_PRICE, math.inf) if self.queues else (0,):
            make_offers(tender, prices, instances)
            if self.market:
                charge_for_crowding(tender, self.market.slopes)
            if self.queues:
                self.queues.price(flow, tender, dearest_link)
            if flow.chain and not choose(tender):
                return None
            if quote := self._read(flow):
                return quote
        return None

    def _set_tolls(self, flow: Flow) -> None:
        instances, planned = self._instances[self._instances["pool"] >= 0], self.target.counts
        if self.market:
            load_mbps = np.bincount(instances["pool"], instances["load_mbps"], planned.size).reshape(planned.shape)
            self._prices.pools["toll"] = self.market.tolls(flow, np.maximum(load_mbps, 0)).ravel()
        if self._server_toll:
            is_off = planned.sum(axis=0) == 0
            is_off[instances["pool"][instances["closing"] == 0] % len(is_off)] = False
            self._prices.pools["opening_toll"] = np.tile(self._server_toll * is_off, len(planned))

    def _follow_instances(self, allocation: Allocation) -> None:
        if (running := list(allocation.instances.values())) != self._running:
            self._running, self._numbers = running, {one.id: number for number, one in enumerate(running)}
            self._instances = new_instances(len(running))
            # One on a barred node is in no pool.
            self._instances["pool"] = [self._pool.get((one.type, one.node), -1) for one in running]
            if self.queues:
                self.queues.follow_instances(running)

    def _describe(self, flow: Flow) -> None:
        substrate, (stages, offers) = self.substrate, self._tender.offers.shape
        most_offers = (len(self._running) + substrate.host_count) * (PRIORITIES if self.queues else 1)
        if stages < len(flow.chain) or offers < most_offers:
            self._tender = new_tender(substrate, max(stages, len(flow.chain)), 2 * most_offers, self.fullest)
        record = self._tender.flow[0]
        record["src"], record["dst"] = substrate.index[flow.src], substrate.index[flow.dst]
        record["length"], record["strict"], record["tail"] = len(flow.chain), flow.strict, self._tail
        record["rate_mbps"], record["limit_ms"] = flow.rate_mbps, substrate.limit_ms(flow)
        record["per_ms"], record["knee_ms"] = self._terms.delay_weight / self._unit_ms(flow), self._knee_ms(flow)
        if self.market:
            record["per_ms"] *= _DELAY_WEIGHT_WHEN_SHORT
        self._tender.stages["kind"][: len(flow.chain)] = [substrate.kind_index[name] for name in flow.chain]

    def _unit_ms(self, flow: Flow) -> float:
        return max(self.substrate.network.shortest_delay_ms(flow.src, flow.dst), self._least_ms)

    def _knee_ms(self, flow: Flow) -> float:
        return self._terms.stretch_limit * self._unit_ms(flow)

    def _read(self, flow: Flow) -> Quote | None:
        """The route that was found, on its best path. None if no path has room."""
        substrate, tender, network = self.substrate, self._tender, self.substrate.network
        stages, record = tender.stages[: len(flow.chain)], tender.flow[0]
        offers = tender.offers[np.arange(len(stages)), stages["best"]]
        nodes = [substrate.nodes[host].id for host in offers["host"].tolist()]
        stops = [flow.src, *nodes, flow.dst]
        path: Sequence[str] = network.walk(stops)
        limit_ms, mean_ms, variance = record["limit_ms"], 0.0, 0.0
        if queues := self.queues:
            mean_ms, variance = offers["mean_ms"].sum(), offers["variance"].sum()
        if queues and queues.links_matter:

            def cost(path: Sequence[str]) -> float:
                links, delay_ms = queues.links_of(path), network.path_delay_ms(path)
                wait_ms = _counted_ms(mean_ms + links["mean_ms"].sum(), variance + links["variance"].sum(), self._tail)
                if flow.strict and wait_ms > SAFE_SHARE * (limit_ms - delay_ms):
                    return math.inf
                late = _risk(wait_ms, limit_ms - delay_ms) + max(delay_ms / record["knee_ms"] - 1, 0)
                return float(links["price"].sum() + record["per_ms"] * delay_ms + MISS_COST * late)

            if queues.links_of(path)["price"].max(initial=0) > DETOUR_PRICE:
                path = min([path, *queues.detours(stops, [record["per_ms"], MISS_COST])], key=cost)
            if cost(path) == math.inf:
                return None
            links = queues.links_of(path)
            mean_ms, variance = mean_ms + links["mean_ms"].sum(), variance + links["variance"].sum()
        delay_ms, standing = network.path_delay_ms(path), Standing.IN_TIME
        if _counted_ms(mean_ms, variance, self._tail) > SAFE_SHARE * (limit_ms - delay_ms):
            standing = Standing.FAR if delay_ms > max(limit_ms, record["knee_ms"]) else Standing.LATE
        pools = list(zip(flow.chain, nodes, strict=True))
        servers = zip(offers["instance"].tolist(), stages["best_sharing"].tolist(), strict=True)
        return Quote(
            pools,
            [self._running[number].id if number >= 0 else sharing for number, sharing in servers],
            offers["priority"].tolist(),
            path,
            [pool for pool, evicts in zip(pools, offers["evicts"].tolist(), strict=True) if evicts],
            standing,
            bool(offers["planned"].all()),
            self.market.refusal(flow, offers, standing == Standing.IN_TIME) if self.market and flow.chain else None,
        )


def warm_up(substrate: Substrate, flow: Flow) -> None:
    """Run each kernel that a quote may need. The flow must nearly fill a link."""
    quoter = Quoter(substrate, Terms(1, math.inf), "mean")
    quoter.steer(Target(np.zeros(substrate.fits.shape, np.int64), np.zeros(substrate.fits.shape)), [], 1, 1)
    quoter.quote(flow, Allocation(substrate.network, substrate.kinds))
    charge_for_crowding(new_tender(substrate, 0, 0, 1), np.zeros(substrate.host_count))
    Demand(substrate, [flow], 1, 1).gain(quoter.target.counts)
