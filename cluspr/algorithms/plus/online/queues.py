"""The queues of an allocation's instances and links, as arrays that follow it from one decision to the next."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cluspr.algorithms.plus.kernels.harm import (
    PRIORITIES,
    USUAL_TAIL,
    USUAL_WAITS,
    Waiting,
    price_instances,
    price_legs,
    price_links,
    settle,
)
from cluspr.algorithms.plus.kernels.offers import Tender
from cluspr.algorithms.plus.kernels.state import MISS_COST, Table, table
from cluspr.algorithms.plus.problem import SLACK, UNREACHABLE_MS, Ints, Substrate
from cluspr.allocation import Allocation
from cluspr.model import Flow, Instance, Route, priorities_of
from cluspr.queueing import FRAME_BYTES

# A link that is dearer than this is worth a detour, and is taken to cost no more until one has been looked for.
DETOUR_PRICE = MISS_COST / 8
# A flow with this many times the spare time that the next priorities take can well do with them.
_AMPLE = 3
_FRAME_KBIT = FRAME_BYTES * 8 / 1000


class Queues:
    """For one network. Links come first, then an empty queue for each NF type, and then the instances."""

    def __init__(self, substrate: Substrate, tail: bool) -> None:
        self._substrate = substrate
        tails, heads, _, capacity_mbps = substrate.arcs
        arcs = np.arange(len(tails))
        self._arc_queues = np.where(substrate.twin >= 0, np.minimum(arcs, substrate.twin), arcs)
        names = [node.id for node in substrate.nodes]
        self._links = {
            (names[a], names[b]): int(queue) for a, b, queue in zip(tails, heads, self._arc_queues, strict=True)
        }
        self._new_queues = len(arcs) + np.arange(len(substrate.kinds))
        self._fixed = len(arcs) + len(substrate.kinds)
        self._waiting = Waiting(
            table(0, "visited strict", "rate_mbps spare_ms mean_ms variance wait_ms"),
            table((0, 0), "flow queue priority next", ""),
            table(self._fixed, "head priorities", "rate_mbps service_ms load price mean_ms variance"),
            table((self._fixed, PRIORITIES), "", "load mean_ms variance"),
            table(PRIORITIES, "", "load mean_ms variance"),
            np.array([float(tail)]),
        )
        queues = self._waiting.queues
        queues["rate_mbps"] = np.concatenate([capacity_mbps, substrate.unit_mbps])
        queues["service_ms"] = _FRAME_KBIT / queues["rate_mbps"]
        queues["priorities"], queues["priorities"][len(arcs) :] = 1, PRIORITIES
        self._hops = self._first_hops()
        self._instances: dict[Instance, int] = {}
        self._instance_queues = np.zeros(0, np.int64)
        self._routes: dict[str, Route] = {}
        self._rows: dict[str, int] = {}
        self._free_rows: list[int] = []
        self._lifted: int | None = None  # what the waits were last worked out without; None if they are stale
        self.links_matter = False

    def follow_instances(self, instances: Sequence[Instance]) -> None:
        """Offers will number the instances as they are numbered here."""
        kept = {one: self._instances[one] for one in instances if one in self._instances}
        if (needed := self._fixed + len(instances)) > len(self._waiting.queues):
            queues, levels = _grown(self._waiting.queues, 2 * needed - self._fixed), self._waiting.levels
            self._waiting = self._waiting._replace(queues=queues, levels=_grown(levels, len(queues), PRIORITIES))
        free = iter(sorted(set(range(self._fixed, needed)).difference(kept.values())))
        for one in instances:
            if one not in kept:
                kept[one] = next(free)
                self._waiting.queues[kept[one]] = self._waiting.queues[self._new_queues[self._kind(one)]]
        self._instances, self._instance_queues = kept, np.array([kept[one] for one in instances], np.int64)
        self._lifted = None

    def follow_routes(self, allocation: Allocation) -> None:
        """Its instances must have been followed first."""
        routes, known = allocation.routes, self._routes
        for name in known.keys() - routes.keys():
            self._waiting.flows["visited"][row := self._rows.pop(name)] = 0
            self._free_rows.append(row)
            self._lifted = None
            del known[name]
        for route in [route for name, route in routes.items() if known.get(name) is not route]:
            self._enter(allocation.flows[route.id], route, allocation)

    @property
    def has_strict_flows(self) -> bool:
        return bool(self._waiting.flows["strict"].any())

    def is_late(self, flow: Flow) -> bool:
        """Whether a running flow misses its bound with its wait counted."""
        self._settle(-1)
        record = self._waiting.flows[self._rows[flow.id]]
        return bool(record["wait_ms"] > record["spare_ms"])

    def late(self, strict_only: bool = False) -> list[str]:
        self._settle(-1)
        flows = self._waiting.flows
        is_late = (flows["wait_ms"] > flows["spare_ms"]) & (flows["strict"] >= strict_only) & (flows["visited"] > 0)
        marks = is_late.tolist()
        return [name for name, row in self._rows.items() if marks[row]] if any(marks) else []

    def pushy(self) -> list[str]:
        """The flows that are served far earlier than they need be, by an instance where another waits too long.

        Another planner's priorities, a repair or a change of delays leave such flows. The largest come first.
        """
        self._settle(-1)
        flows, visits, queues = self._waiting.flows, self._waiting.visits, self._waiting.queues
        rows, places = np.nonzero(np.arange(visits.shape[1]) < flows["visited"][:, None])
        at_instance = visits["queue"][rows, places] >= self._fixed
        rows, stages = rows[at_instance], visits[rows[at_instance], places[at_instance]]
        spare_ms, troubled = flows["spare_ms"][rows], np.zeros(len(queues), bool)
        troubled[stages["queue"][(spare_ms > 0) & (flows["wait_ms"][rows] > spare_ms)]] = True
        usual = np.array([*USUAL_WAITS[1:], math.inf])[stages["priority"]] * (USUAL_TAIL if self._waiting.tail else 1)
        needed_ms = np.bincount(rows, usual * queues["service_ms"][stages["queue"]])[rows]
        can_wait = np.where(spare_ms > 0, spare_ms > _AMPLE * needed_ms, stages["priority"] < PRIORITIES - 1)
        chosen = set(rows[can_wait & troubled[stages["queue"]]].tolist())
        names = [name for name, row in self._rows.items() if row in chosen]
        return sorted(names, key=lambda name: -flows["rate_mbps"][self._rows[name]])

    def would_be_late(self, flow: Flow, route: Route, allocation: Allocation) -> set[str]:
        """The strict flows, this one too, that are not late now but would be if it took this route."""
        before = set(self.late(strict_only=True)) - {flow.id}
        self._enter(flow, route, allocation)
        after = set(self.late(strict_only=True))
        self.follow_routes(allocation)
        return after - before

    def price(self, flow: Flow, tender: Tender, dearest_link: float) -> None:
        """Add waits, priorities and the harm to other flows to the tender's offers and legs."""
        self._settle(self._rows.get(flow.id, -1))
        price_instances(self._waiting, tender, self._instance_queues, self._new_queues)
        mattered, self.links_matter = (
            self.links_matter,
            price_links(self._waiting, float(flow.rate_mbps), len(self._links)),
        )
        if self.links_matter:
            price_legs(self._waiting, tender.legs, self._hops, dearest_link)
        elif mattered:
            tender.legs["price"] = tender.legs["mean_ms"] = tender.legs["variance"] = 0

    def links_of(self, path: Sequence[str]) -> Table:
        """The `price`, `mean_ms` and `variance` of each hop, for the flow that was last priced."""
        return self._waiting.queues[[self._links[hop] for hop in pairwise(path)]]

    def detours(self, stops: Sequence[str], per_ms: Sequence[float]) -> list[list[str]]:
        """For each worth of a millisecond, the cheapest path by way of the stops, if links with room lead there."""
        substrate, links, paths = self._substrate, self._waiting.queues[self._arc_queues], []
        numbers = [substrate.index[stop] for stop in stops]
        for worth in per_ms:
            cheapest = substrate.cheapest_paths(links["price"] + worth * (substrate.arcs[2] + links["mean_ms"]) + SLACK)
            if math.isfinite(cheapest.costs[numbers[:-1], numbers[1:]].sum()):
                paths.append(cheapest.walk(stops))
        return paths

    def _settle(self, lifted: int) -> None:
        if self._lifted != lifted:
            settle(self._waiting, lifted)
            self._lifted = lifted

    def _enter(self, flow: Flow, route: Route, allocation: Allocation) -> None:
        # Another planner may have used more priorities, and a flow stays booked on a link that has failed.
        visits = [
            (self._instances[allocation.instances[name]], min(priority, PRIORITIES - 1))
            for name, priority in zip(route.instances, priorities_of(route), strict=True)
        ] + [(self._links[hop], 0) for hop in pairwise(route.path) if hop in self._links]
        waiting, (rows, width) = self._waiting, self._waiting.visits.shape
        if flow.id not in self._rows:
            if not self._free_rows:
                self._free_rows, rows = list(range(rows + rows // 4 + 15, rows - 1, -1)), rows + rows // 4 + 16
            self._rows[flow.id] = self._free_rows.pop()
        if (shape := (rows, max(width, len(visits)))) != waiting.visits.shape:
            waiting = waiting._replace(flows=_grown(waiting.flows, rows), visits=_grown(waiting.visits, *shape))
        record, row = waiting.flows[self._rows[flow.id]], waiting.visits[self._rows[flow.id], : len(visits)]
        record["visited"], record["strict"], record["rate_mbps"] = len(visits), flow.strict, flow.rate_mbps
        record["spare_ms"] = min(flow.max_delay_ms - route.delay_ms + SLACK, UNREACHABLE_MS)
        row["queue"], row["priority"] = np.array(visits, np.int64).reshape(-1, 2).T
        self._waiting, self._routes[flow.id], self._lifted = waiting, route, None

    def _kind(self, instance: Instance) -> int:
        return self._substrate.kind_index[instance.type]

    def _first_hops(self) -> Ints:
        """What `price_legs` needs."""
        substrate, network = self._substrate, self._substrate.network
        order = np.array([network.index[node.id] for node in substrate.nodes])
        ahead = network.next_hop[np.ix_(order, order)]
        start, end = np.nonzero(ahead >= 0)
        ahead = np.argsort(order)[ahead]
        link = np.zeros(ahead.shape, np.int64)
        link[substrate.arcs[0], substrate.arcs[1]] = self._arc_queues
        here, length = start, np.zeros(len(start), np.int64)
        while (going := here != end).any():
            here, length = np.where(going, ahead[here, end], end), length + going
        hops = np.column_stack([start, ahead[start, end], end, link[start, ahead[start, end]]])
        return hops[np.argsort(length, kind="stable")].astype(np.int64)


def _grown(old: Table, *shape: int) -> Table:
    new = np.zeros(shape, old.dtype)
    new[tuple(slice(size) for size in old.shape)] = old
    return new
