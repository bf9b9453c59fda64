"""Spends a budget of moves: on room for flows that would be late, on late flows, and on emptying instances."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

import numpy as np

from cluspr.algorithms.common.admission import obstacle
from cluspr.algorithms.plus.online.dispatch import Dispatcher, Pool, Quote
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import SLACK
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import Flow, Instance

_ARRIVALS_A_ROUND, _LATE_FLOWS_A_ROUND = 20, 25
_MOST_ASKED_TO_LEAVE = 4
# Emptying an instance takes many moves and can wait, so it leaves this many for flows that would be late. Once so
# many instances run that their rent is over this many misses, it is the other way round.
_MOVES_SAVED, _HIGH_RENT = 30, 2.2
_MANY_PLACES = 8
# Where only one of two flows can be in time, the other takes its place if it is worth this many times more.
_CLEARLY_MORE = 1.5


class Budget:
    """Each arrival earns `per_flow` moves, and none is spent before it is earned."""

    def __init__(self, per_flow: float) -> None:
        self.per_flow = per_flow
        self.arrivals = self.spent = 0

    @property
    def left(self) -> float:
        return self.per_flow * self.arrivals - self.spent


class Mover:
    """For one network. It reads routes from the allocation each time, so a move that is undone does no harm."""

    def __init__(self, dispatcher: Dispatcher, budget: Budget, random: np.random.Generator) -> None:
        self._dispatcher, self._budget, self._random = dispatcher, budget, random
        self._substrate = dispatcher.substrate
        self._due = 0  # the count of arrivals at which the next round is due
        self._target: Target | None = None
        self._making_way: set[str] = set()  # emptied instances whose cores the target waits for
        self._immovable: set[Pool] = set()  # where no room could be made in this round
        self._born: dict[str, int] = {}  # the count of arrivals when each flow came
        self._reach: dict[Flow, int] = {}

    def admit(self, flow: Flow, allocation: Allocation) -> None:
        self._allocation = allocation
        if len(self._born) > 2 * len(allocation.flows):
            self._born = {name: born for name, born in self._born.items() if name in allocation.flows}
            self._reach.clear()
        self._born[flow.id] = self._budget.arrivals
        self._immovable.clear()
        self._dispatcher.admit(flow, allocation, self._make_room if self._can_spend(emptying=False) else None)

    def improve(self, allocation: Allocation, at_once: bool) -> None:
        """If a round is due: move late flows, and empty the instances that the target does not have."""
        self._allocation, dispatcher = allocation, self._dispatcher
        closed = self._making_way - allocation.instances.keys()
        changed = at_once or bool(closed) or dispatcher.target is not self._target
        if self._budget.left < 1 or not (changed or self._budget.arrivals >= self._due):
            return
        self._due, self._target = self._budget.arrivals + _ARRIVALS_A_ROUND, dispatcher.target
        self._making_way -= closed
        self._immovable.clear()
        dispatcher.closing = {name for name in dispatcher.closing if not allocation.flows_on(name)}

        late = [flow for flow in allocation.flows.values() if not self._is_met(flow)]
        if not changed:
            late = [late[number] for number in self._random.permutation(len(late))[:_LATE_FLOWS_A_ROUND]]
        for flow in sorted(late, key=self._worth, reverse=True):
            if self._can_spend(emptying=False):
                self._move(flow, lambda quote: quote.in_time)
        for instance, in_the_way in self._surplus():
            self._empty(instance, in_the_way)

    def _can_spend(self, emptying: bool, moves: int = 1) -> bool:
        saved = min(_MOVES_SAVED, self._budget.per_flow * self._budget.arrivals / 20)
        comes_first = emptying == (self._dispatcher.rent > _HIGH_RENT)
        return moves + (0 if comes_first else saved) <= self._budget.left

    def _surplus(self) -> list[tuple[Instance, bool]]:
        """The emptiest instance of each pool that is larger than planned, and whether the target needs its cores."""
        allocation, substrate, counts = self._allocation, self._substrate, self._dispatcher.target.counts.copy()
        pools: defaultdict[tuple[int, int], list[Instance]] = defaultdict(list)
        for instance in allocation.instances.values():
            host = substrate.index[instance.node]
            if host < substrate.host_count and instance.id not in self._dispatcher.closing:
                pools[substrate.kind_index[instance.type], host].append(instance)
        surplus = []
        for pool, instances in pools.items():
            if len(instances) > counts[pool]:
                surplus.append((min(instances, key=lambda one: allocation.load_mbps(one.id)), pool[1]))
                counts[pool] = len(instances)
        crowded = (counts.T @ substrate.size > substrate.room + SLACK).any(axis=1)
        surplus.sort(key=lambda pair: (not crowded[pair[1]], allocation.load_mbps(pair[0].id)))
        return [(instance, bool(crowded[host])) for instance, host in surplus]

    def _empty(self, instance: Instance, in_the_way: bool) -> None:
        """Move all its flows or none. If it is in the way, the target has weighed the flows that this makes late."""
        allocation, dispatcher = self._allocation, self._dispatcher
        flows = sorted(
            (allocation.flows[name] for name in allocation.flows_on(instance.id)), key=self._substrate.slack_ms
        )
        affordable = len(flows) <= self._budget.left if in_the_way else self._can_spend(True, len(flows))
        if not (affordable and all(map(self._can_move, flows))):
            return
        dispatcher.closing.add(instance.id)
        harmed = 0
        for flow in flows:
            quote = dispatcher.quote(flow, allocation, (), may_evict=True)
            harmed += quote is not None and not self._is_harmless(flow, quote)
            if not (
                quote
                and (in_the_way or harmed <= dispatcher.rent)
                and dispatcher.links_have_room(flow, quote, allocation)
            ):
                dispatcher.closing.remove(instance.id)
                return
        for flow in flows:
            if instance.id in allocation.routes[flow.id].instances and not self._move(flow, lambda quote: True):
                dispatcher.closing.discard(instance.id)
                return
        if in_the_way:
            self._making_way.add(instance.id)

    def _make_room(self, pool: Pool, flow: Flow) -> bool:
        """Move flows off one of the pool's instances until `flow` fits."""
        allocation, (name, node) = self._allocation, pool
        usable = {one.id for one in allocation.instances_on(node) if one.type == name} - self._dispatcher.closing
        for instance in () if pool in self._immovable else sorted(sorted(usable), key=allocation.load_mbps):
            if self._ask_to_leave(instance, pool, flow) or self._displace(instance, pool, flow):
                return True
        self._immovable.add(pool)
        return False

    def _ask_to_leave(self, instance: str, pool: Pool, flow: Flow) -> bool:
        """Move flows that lose nothing by it."""
        allocation = self._allocation
        short_mbps = flow.rate_mbps - allocation.free_mbps(instance)
        others = [other for other in self._others_on(instance, flow) if self._places(other) > 1]
        # One move is better than two, and a large flow leaves room for later ones as well.
        others.sort(key=lambda one: (one.rate_mbps < short_mbps, -min(self._places(one), _MANY_PLACES), -one.rate_mbps))
        for other in others[:_MOST_ASKED_TO_LEAVE]:
            self._move(other, partial(self._is_harmless, other), barred=[pool])
            if flow.rate_mbps <= allocation.free_mbps(instance) + SLACK:
                return True
        return False

    def _displace(self, instance: str, pool: Pool, flow: Flow) -> bool:
        """For a flow that is not in time yet, move one that is worth clearly less, even if that makes it late."""
        if flow.id in self._allocation.routes and self._is_met(flow):
            return False
        short_mbps = flow.rate_mbps - self._allocation.free_mbps(instance)
        large = (other for other in self._others_on(instance, flow) if other.rate_mbps >= short_mbps)
        other = min(large, key=self._worth, default=None)
        if other is None or _CLEARLY_MORE * self._worth(other) >= self._worth(flow):
            return False
        return self._move(other, lambda quote: quote.is_planned, barred=[pool])

    def _others_on(self, instance: str, flow: Flow) -> list[Flow]:
        allocation = self._allocation
        names = (name for name in allocation.flows_on(instance) if name != flow.id and name not in allocation.pinned)
        return [allocation.flows[name] for name in names]

    def _move(self, flow: Flow, suits: Callable[[Quote], bool], barred: Collection[Pool] = ()) -> bool:
        """Move the flow to its cheapest route, if that suits. One that is itself making room asks no other to."""
        allocation, dispatcher = self._allocation, self._dispatcher
        if self._budget.left < 1 or not self._can_move(flow):
            return False
        self._budget.spent += 1  # now, so that the flows which make room for it leave it this move
        before = allocation.routes[flow.id]
        servers = dispatcher.find_servers(
            flow,
            allocation,
            None if barred else self._make_room,
            barred,
            lambda quote: suits(quote) and dispatcher.links_have_room(flow, quote, allocation),
        )
        with suppress(CapacityError):
            if servers is not None and allocation.move(flow.id, servers) != before:
                return True
        self._budget.spent -= 1
        return False

    def _places(self, flow: Flow) -> float:
        """How many hosts could serve a stage of the flow without making it late."""
        if not self._is_met(flow):
            return np.inf
        if flow not in self._reach:
            substrate = self._substrate
            via_ms = substrate.delay_ms[substrate.index[flow.src]] + substrate.delay_ms[substrate.index[flow.dst]]
            self._reach[flow] = int((via_ms[: substrate.host_count] <= substrate.limit_ms(flow)).sum())
        return self._reach[flow]

    def _worth(self, flow: Flow) -> float:
        """What each Mbit/s of room buys. A young flow has more of its life ahead. Age is in typical lifetimes."""
        age = (self._budget.arrivals - self._born.get(flow.id, 0)) / max(len(self._allocation.flows), 1)
        return 1 / ((0.25 + age) * (flow.rate_mbps + SLACK))

    def _is_met(self, flow: Flow) -> bool:
        return flow.is_met_by(self._allocation.routes[flow.id].delay_ms)

    def _is_harmless(self, flow: Flow, quote: Quote) -> bool:
        return quote.is_planned and (quote.in_time or not self._is_met(flow))

    def _can_move(self, flow: Flow) -> bool:
        return bool(flow.chain) and flow.id not in self._allocation.pinned and not obstacle(flow, self._allocation)
