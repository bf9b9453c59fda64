"""Puts one flow on the pools that cost it least. A pool is the instances of one type on one node."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cluspr.algorithms.common.admission import admit_anywhere
from cluspr.algorithms.plus.kernels.pricing import choose, new_prices, new_router
from cluspr.algorithms.plus.kernels.state import MISS_COST, State, Terms
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import SLACK, Substrate, shortest_counted_ms
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import Flow

_ATTEMPTS = 4
# What it costs to have another flow make room. A miss costs MISS_COST.
_EVICTION_PRICE = 4.5


Pool = tuple[str, str]  # an NF type and a node
# Tries to free this rate on an instance of the pool, for this flow, and says whether it did.
MakeRoom = Callable[[Pool, Flow], bool]


class Quote(NamedTuple):
    """The cheapest way to serve a flow."""

    pools: list[Pool]  # one for each stage
    full: list[Pool]  # those from which other flows would have to move
    in_time: bool
    is_planned: bool  # it opens no instance beyond the target


class Dispatcher:
    """For one network. It keeps no loads of its own, but reads them from the allocation for each flow."""

    def __init__(self, substrate: Substrate, terms: Terms) -> None:
        self.substrate, self._terms = substrate, terms
        self.closing: set[str] = set()  # instances that are being emptied, and take no flow
        self._router: State | None = None
        self._pool = {
            (kind.name, node.id): number * substrate.host_count + host
            for number, kind in enumerate(substrate.kinds)
            for host, node in enumerate(substrate.nodes[: substrate.host_count])
        }
        self._names: list[str] = []
        self._instance_pools = np.zeros(0, np.int64)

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

    def admit(self, flow: Flow, allocation: Allocation, make_room: MakeRoom | None = None) -> None:
        """Admit a flow that has no `obstacle`, or reject it with a reason."""
        with suppress(CapacityError):  # A link is full.
            if (servers := self.find_servers(flow, allocation, make_room) if flow.chain else []) is not None:
                allocation.admit(flow, servers)
                return
        admit_anywhere(flow, allocation)

    def find_servers(
        self,
        flow: Flow,
        allocation: Allocation,
        make_room: MakeRoom | None = None,
        barred: Collection[Pool] = (),
        suits: Callable[[Quote], bool] = lambda quote: True,
    ) -> list[str] | None:
        """Instances with room for the chain, opened as needed. None if there are none, or the cheapest do not suit."""
        barred = set(barred)
        for _ in range(_ATTEMPTS + (len(flow.chain) if make_room else 0)):
            if (quote := self.quote(flow, allocation, barred, may_evict=bool(make_room))) is None or not suits(quote):
                return None
            if make_room and quote.full:
                if not (
                    quote.in_time and self.links_have_room(flow, quote, allocation) and make_room(quote.full[0], flow)
                ):
                    barred.add(quote.full[0])
                continue
            with allocation.lifted(flow.id):
                servers = self._take(quote.pools, flow.rate_mbps, allocation)
            if len(servers) == len(quote.pools):
                return servers
            # Stages are priced one by one, so two may have counted on the same room.
            allocation.close_idle(name for name in servers if name not in self._names)
            barred.add(quote.pools[len(servers)])
        return self.find_servers(flow, allocation, None, barred, suits) if make_room else None

    def quote(self, flow: Flow, allocation: Allocation, barred: Collection[Pool], may_evict: bool) -> Quote | None:
        """It changes nothing. A running flow may count on the room that it holds."""
        substrate, router, prices = self.substrate, self._describe(flow), self._prices
        if (names := list(allocation.instances)) != self._names:
            # One on a barred node is in no pool.
            pools = [self._pool.get((one.type, one.node), -1) for one in allocation.instances.values()]
            self._names, self._instance_pools = names, np.array(pools, np.int64)
        loads_mbps = np.fromiter(map(allocation.load_mbps, names), float, len(names))
        for name in route.instances if (route := allocation.routes.get(flow.id)) else ():
            loads_mbps[names.index(name)] -= flow.rate_mbps
        self.closing = {name for name in self.closing if name in allocation.instances}
        for name in self.closing:
            loads_mbps[names.index(name)] = -1
        prices.pools["barred"] = 0
        prices.pools["barred"][[self._pool[pool] for pool in barred]] = 1
        prices.settings["eviction"] = _EVICTION_PRICE if may_evict else math.inf
        usable = self._instance_pools >= 0
        if not choose(router, prices, self._instance_pools[usable], loads_mbps[usable]):
            return None
        numbers = router.stages["bin"][: len(flow.chain)].tolist()
        hosts, records = [number % substrate.host_count for number in numbers], [prices.pools[n] for n in numbers]
        chosen = [(name, substrate.nodes[host].id) for name, host in zip(flow.chain, hosts, strict=True)]
        stops = [substrate.index[flow.src], *hosts, substrate.index[flow.dst]]
        return Quote(
            chosen,
            [pool for pool, record in zip(chosen, records, strict=True) if record["evicts"]],
            sum(substrate.delay_ms.item(leg) for leg in pairwise(stops)) <= router.flows["limit_ms"][0],
            all(one["has_room"] or one["evicts"] or one["running"] < one["planned"] for one in records),
        )

    def links_have_room(self, flow: Flow, quote: Quote, allocation: Allocation) -> bool:
        with suppress(CapacityError), allocation.lifted(flow.id):
            path = allocation.network.walk([flow.src, *(node for _, node in quote.pools), flow.dst])
            return allocation.full_link(path, flow.rate_mbps) is None
        return False

    def _describe(self, flow: Flow) -> State:
        substrate = self.substrate
        if self._router is None or len(self._router.stages) < len(flow.chain):
            self._router = new_router(substrate, 2 * len(flow.chain) + 4)
        src, dst, record = substrate.index[flow.src], substrate.index[flow.dst], self._router.flows[0]
        unit_ms = max(substrate.delay_ms.item(src, dst), self._least_ms)
        record["src"], record["dst"], record["end"] = src, dst, len(flow.chain)
        record["rate_mbps"], record["limit_ms"] = flow.rate_mbps, substrate.limit_ms(flow)
        record["per_ms"], record["knee_ms"] = self._terms.delay_weight / unit_ms, self._terms.stretch_limit * unit_ms
        self._router.stages["kind"][: len(flow.chain)] = [substrate.kind_index[name] for name in flow.chain]
        return self._router

    def _take(self, pools: list[Pool], rate_mbps: float, allocation: Allocation) -> list[str]:
        """The fullest instance with room in each pool, or a new one. It ends at a pool that has neither."""
        servers: list[str] = []
        for name, node in pools:
            roomy = [
                one.id
                for one in allocation.instances_on(node)
                if one.type == name
                and one.id not in self.closing
                and (servers.count(one.id) + 1) * rate_mbps <= allocation.free_mbps(one.id) + SLACK
            ]
            if not roomy and not allocation.can_host(name, node):
                break
            servers.append(min(roomy, key=allocation.free_mbps) if roomy else allocation.open(name, node).id)
        return servers
