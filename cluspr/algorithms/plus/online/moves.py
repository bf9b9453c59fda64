"""Spends a budget of moves: on room for flows that would be late, on late flows, and on emptying instances."""

from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from cluspr.algorithms.common.admission import obstacle
from cluspr.algorithms.plus.online import dispatch
from cluspr.algorithms.plus.online.queues import Queues
from cluspr.algorithms.plus.online.quotes import Pool, Quote, Quoter, Standing
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import SLACK
from cluspr.allocation import Allocation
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

    def __init__(self, quoter: Quoter, budget: Budget, random: np.random.Generator) -> None:
        self.quoter, self._budget, self._random = quoter, budget, random
        self._substrate = quoter.substrate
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
        dispatch.admit(self.quoter, flow, allocation, self._make_room if self._can_spend(emptying=False) else None)

    def improve(self, allocation: Allocation, at_once: bool) -> None:
        """If a round is due: move late flows, and empty the instances that the target does not have."""
        self._allocation, quoter = allocation, self.quoter
        closed = self._making_way - allocation.instances.keys()
        changed = at_once or bool(closed) or quoter.target is not self._target
        if self._budget.left < 1 or not (changed or self._budget.arrivals >= self._due):
            return
        self._due, self._target = self._budget.arrivals + _ARRIVALS_A_ROUND, quoter.target
        self._making_way -= closed
        self._immovable.clear()
        quoter.closing = {name for name in quoter.closing if not allocation.flows_on(name)}

        if quoter.queues:
            self._relieve(quoter.queues)
        late = quoter.late(allocation)
        if not changed:
            late = [late[number] for number in self._random.permutation(len(late))[:_LATE_FLOWS_A_ROUND]]
        for flow in sorted(late, key=self._worth, reverse=True):
            if self._can_spend(emptying=False):
                self._move(flow, partial(self._is_better, flow))
        for instance, in_the_way in self._surplus():
            self._empty(instance, in_the_way)

    def _relieve(self, queues: Queues) -> None:
        """Mend what others have booked: instances that are too full, and priorities that are not needed."""
        allocation = self._allocation
        for instance in [name for name in allocation.instances if self._free_mbps(name) < -SLACK]:
            flows = [allocation.flows[name] for name in allocation.flows_on(instance)]
            for flow in sorted(flows, key=self._substrate.slack_ms, reverse=True)[:-1]:
                if self._free_mbps(instance) < -SLACK:
                    self._move(flow, partial(self._is_no_worse, flow))
        for name in queues.pushy()[:_LATE_FLOWS_A_ROUND]:
            if self._can_spend(emptying=False):
                self._move(flow := allocation.flows[name], partial(self._gives_way, flow))

    def _can_spend(self, emptying: bool, moves: int = 1) -> bool:
        saved = min(_MOVES_SAVED, self._budget.per_flow * self._budget.arrivals / 20)
        comes_first = emptying == (self.quoter.rent > _HIGH_RENT)
        return moves + (0 if comes_first else saved) <= self._budget.left

    def _surplus(self) -> list[tuple[Instance, bool]]:
        """The emptiest instance of each pool that is larger than planned, and whether the target needs its cores."""
        allocation, substrate, counts = self._allocation, self._substrate, self.quoter.target.counts.copy()
        pools: defaultdict[tuple[int, int], list[Instance]] = defaultdict(list)
        for instance in allocation.instances.values():
            host = substrate.index[instance.node]
            if host < substrate.host_count and instance.id not in self.quoter.closing:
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
        allocation, quoter = self._allocation, self.quoter
        flows = sorted(
            (allocation.flows[name] for name in allocation.flows_on(instance.id)), key=self._substrate.slack_ms
        )
        affordable = len(flows) <= self._budget.left if in_the_way else self._can_spend(True, len(flows))
        if not (affordable and all(map(self._can_move, flows))):
            return
        quoter.closing.add(instance.id)
        harmed = 0
        for flow in flows:
            quote = quoter.quote(flow, allocation, unyielding=())
            harmed += quote is not None and not self._is_harmless(flow, quote)
            if not (
                quote
                and self._is_near(flow, quote)
                and (in_the_way or harmed <= quoter.rent)
                and dispatch.links_have_room(flow, quote, allocation)
            ):
                quoter.closing.remove(instance.id)
                return
        for flow in flows:
            if instance.id in allocation.routes[flow.id].instances and not self._move(
                flow, partial(self._is_near, flow)
            ):
                quoter.closing.discard(instance.id)
                return
        if in_the_way:
            self._making_way.add(instance.id)

    def _make_room(self, pool: Pool, flow: Flow) -> bool:
        """Move flows off one of the pool's instances until `flow` fits."""
        allocation, (name, node) = self._allocation, pool
        usable = {one.id for one in allocation.instances_on(node) if one.type == name} - self.quoter.closing
        for instance in () if pool in self._immovable else sorted(sorted(usable), key=allocation.load_mbps):
            if self._ask_to_leave(instance, pool, flow) or self._displace(instance, pool, flow):
                return True
        self._immovable.add(pool)
        return False

    def _ask_to_leave(self, instance: str, pool: Pool, flow: Flow) -> bool:
        """Move flows that lose nothing by it."""
        short_mbps = flow.rate_mbps - self._free_mbps(instance)
        others = [other for other in self._others_on(instance, flow) if self._places(other) > 1]
        # One move is better than two, and a large flow leaves room for later ones as well.
        others.sort(key=lambda one: (one.rate_mbps < short_mbps, -min(self._places(one), _MANY_PLACES), -one.rate_mbps))
        for other in others[:_MOST_ASKED_TO_LEAVE]:
            has_left = self._move(other, partial(self._is_harmless, other), barred=[pool])
            if has_left and flow.rate_mbps <= self._free_mbps(instance) + SLACK:
                return True
        return False

    def _displace(self, instance: str, pool: Pool, flow: Flow) -> bool:
        """For a flow that is not in time yet, move one that is worth clearly less, even if that makes it late."""
        if flow.id in self._allocation.routes and self._is_met(flow):
            return False
        short_mbps = flow.rate_mbps - self._free_mbps(instance)
        large = (other for other in self._others_on(instance, flow) if other.rate_mbps >= short_mbps)
        other = min(large, key=self._worth, default=None)
        if other is None or _CLEARLY_MORE * self._worth(other) >= self._worth(flow):
            return False
        return self._move(other, lambda quote: quote.is_planned and self._is_near(other, quote), barred=[pool])

    def _others_on(self, instance: str, flow: Flow) -> list[Flow]:
        allocation = self._allocation
        names = (name for name in allocation.flows_on(instance) if name != flow.id and name not in allocation.pinned)
        return [allocation.flows[name] for name in names]

    def _move(self, flow: Flow, suits: Callable[[Quote], bool], barred: Collection[Pool] = ()) -> bool:
        """Move the flow to its cheapest route, if that suits. One that is itself making room asks no other to."""
        allocation = self._allocation
        if self._budget.left < 1 or not self._can_move(flow):
            return False
        self._budget.spent += 1  # now, so that the flows which make room for it leave it this move
        before = allocation.routes[flow.id]
        dispatch.book(self.quoter, flow, allocation, None if barred else self._make_room, barred, suits)
        if allocation.routes[flow.id] != before:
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
        return self._standing(flow) == Standing.IN_TIME

    def _standing(self, flow: Flow) -> Standing:
        return self.quoter.standing(flow, self._allocation)

    def _is_better(self, flow: Flow, quote: Quote) -> bool:
        return quote.standing < self._standing(flow)

    def _is_no_worse(self, flow: Flow, quote: Quote) -> bool:
        return quote.standing <= self._standing(flow)

    def _gives_way(self, flow: Flow, quote: Quote) -> bool:
        is_later = sum(quote.priorities) > sum(self._allocation.routes[flow.id].priorities)
        return is_later and self._is_no_worse(flow, quote)

    def _is_near(self, flow: Flow, quote: Quote) -> bool:
        return quote.standing != Standing.FAR or self._standing(flow) == Standing.FAR

    def _free_mbps(self, instance: str) -> float:
        kind = self._allocation.nf_types[self._allocation.instances[instance].type]
        return self.quoter.fullest * kind.rate_mbps - self._allocation.load_mbps(instance)

    def _is_harmless(self, flow: Flow, quote: Quote) -> bool:
        return quote.is_planned and self._is_no_worse(flow, quote)

    def _can_move(self, flow: Flow) -> bool:
        return bool(flow.chain) and flow.id not in self._allocation.pinned and not obstacle(flow, self._allocation)
