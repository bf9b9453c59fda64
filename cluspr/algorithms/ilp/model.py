"""Section III as a linear model. Flow conservation for each segment of a chain stands for equations 11 to 20."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.algorithms.ilp.objective import Objective
from cluspr.algorithms.ilp.reach import Arc, Reach
from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE, Node

Pool = tuple[str, str]  # The instances of an NF type on a node.
Terms = list[tuple[int, float]]


class Model:
    """Columns and rows, with the columns' meanings. Variables go from 0, and all but `fractional` are whole numbers.

    A pool's instances share their rate, which is a relaxation, unless the pool is in `itemised`. With `cheapest` the
    links are relaxed too: a flow crosses none, but pays for the cheapest walk through the dearest of its hosts.
    """

    def __init__(
        self,
        flows: Sequence[Reach],
        allocation: Allocation,
        objective: Objective,
        itemised: Collection[Pool] = (),
        cheapest: CheapestPaths | None = None,
    ) -> None:
        self.fractional: list[int] = []
        self.costs: list[float] = []
        self.uppers: list[float] = []
        self.rows: list[tuple[Terms, float, float]] = []
        self.admitted: dict[str, int] = {}
        self.running: dict[Pool, int] = {}
        self.served: defaultdict[Pool, dict[tuple[str, int], int]] = defaultdict(dict)  # By flow and stage.
        self.packed: dict[Pool, dict[tuple[str, int], list[int]]] = {}  # The same, with a column for each instance.
        self.crossed: dict[tuple[str, int], dict[Arc, int]] = {}  # By flow and segment.
        self._allocation, self._objective = allocation, objective
        self._rate_mbps = {reach.flow.id: reach.flow.rate_mbps for reach in flows}
        self._on_link: defaultdict[Arc, Terms] = defaultdict(list)
        for reach in flows:
            stops = self._add_stops(reach)
            if cheapest:
                self._add_least_link_cost(reach, stops, cheapest)
            else:
                self._add_links(reach, stops)
        for pool in self.served:
            self._add_pool(pool, pool in itemised)
        self._add_capacities()

    def _column(self, cost: float = 0, upper: float = 1) -> int:
        self.costs.append(cost)
        self.uppers.append(upper)
        return len(self.costs) - 1

    def _at_most(self, terms: Iterable[tuple[int, float]], limit: float) -> None:
        if limit < math.inf:
            self.rows.append((list(terms), -math.inf, limit))

    def _add_stops(self, reach: Reach) -> list[dict[str, int]]:
        """The column that puts the flow on each node, for its source, each stage and its destination."""
        flow = reach.flow
        admitted = self.admitted[flow.id] = self._column(-self._objective.reward)  # (1)
        stops = [{flow.src: admitted}]
        for stage, (name, hosts) in enumerate(zip(flow.chain, reach.hosts, strict=True)):
            stops.append({node: self._column() for node in hosts})
            for node, column in stops[-1].items():
                self.served[name, node][flow.id, stage] = column
        return [*stops, {flow.dst: admitted}]

    def _add_least_link_cost(self, reach: Reach, stops: list[dict[str, int]], cheapest: CheapestPaths) -> None:
        flow, index = reach.flow, self._allocation.network.index
        detour = cheapest.costs[index[flow.src]] + cheapest.costs[:, index[flow.dst]]
        least = detour[index[flow.src]]
        self.costs[self.admitted[flow.id]] += flow.rate_mbps * least
        self.fractional.append(extra := self._column(flow.rate_mbps, math.inf))
        for stop in stops[1:-1]:
            self.rows.append(([*((column, 1) for column in stop.values()), (self.admitted[flow.id], -1)], 0, 0))  # (9)
            beyond = [(column, more) for node, column in stop.items() if (more := detour[index[node]] - least) > 1e-9]
            self._at_most([*beyond, (extra, -1)], 0)

    def _add_links(self, reach: Reach, stops: list[dict[str, int]]) -> None:
        flow, links, admitted = reach.flow, self._allocation.network.neighbours, self.admitted[reach.flow.id]
        delay: Terms = []
        for segment in range(len(stops) - 1):
            balance: defaultdict[str, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
            for sign, stop in ((-1, stops[segment]), (1, stops[segment + 1])):
                for node, column in stop.items():
                    balance[node][column] += sign
            crossed = self.crossed[flow.id, segment] = {}
            for a, b in reach.arcs:
                link = links[a][b]
                column = crossed[a, b] = self._column(flow.rate_mbps * self._objective.cost_per_mbps(link))  # (3)
                balance[a][column], balance[b][column] = 1, -1
                delay.append((column, link.delay_ms))
                self._on_link[(link.a, link.b) if link.shared else (a, b)].append((column, flow.rate_mbps))
            self.rows += [(list(terms.items()), 0, 0) for terms in balance.values()]  # (9), (11) to (20)
        if reach.budget_ms < math.inf:
            self._at_most([*delay, (admitted, -reach.budget_ms)], 0)  # (10)

    def _add_pool(self, pool: Pool, itemised: bool) -> None:
        network, kind = self._allocation.network, self._allocation.nf_types[pool[0]]
        host, served = network.nodes[network.index[pool[1]]], self.served[pool]
        load = [(column, self._rate_mbps[flow_id] / kind.rate_mbps) for (flow_id, _), column in served.items()]
        # Two half-empty instances can merge, so an optimum needs no more than twice the load.
        most = min(len(served), int(2 * sum(share for _, share in load)) + 1)
        most = int(min(most, host.cores / kind.cores + TOLERANCE)) if kind.cores else most
        running = self.running[pool] = self._column(self._objective.cost_of_cores(kind.cores, host), most)  # (2)
        for (flow_id, _), column in served.items() if kind.cores_per_mbps else ():
            self.costs[column] += self._objective.cost_of_cores(kind.cores_per_mbps * self._rate_mbps[flow_id], host)
        self._at_most([*load, (running, -1)], 0)  # (7), pooled
        for column in served.values():
            self._at_most([(column, 1), (running, -1)], 0)  # (8)
        if not itemised:
            return
        slots = [self._column() for _ in range(most)]
        self.rows.append(([*((slot, 1) for slot in slots), (running, -1)], 0, 0))
        packed = self.packed[pool] = {use: [self._column() for _ in slots] for use in served}
        for use, columns in packed.items():
            self.rows.append(([*((column, 1) for column in columns), (served[use], -1)], 0, 0))
        for position, slot in enumerate(slots):
            shares = [(columns[position], share) for columns, (_, share) in zip(packed.values(), load, strict=True)]
            self._at_most([*shares, (slot, -1)], 0)  # (7), for one instance
            if position:
                self._at_most([(slot, 1), (slots[position - 1], -1)], 0)

    def _add_capacities(self) -> None:
        network, kinds = self._allocation.network, self._allocation.nf_types
        for (a, b), terms in self._on_link.items():
            if sum(rate_mbps for _, rate_mbps in terms) > network.neighbours[a][b].capacity_mbps:
                self._at_most(terms, network.neighbours[a][b].capacity_mbps)  # (4)
        for node in network.nodes:
            if pools := [(name, node.id) for name in kinds if (name, node.id) in self.running]:
                self._add_node(node, pools)

    def _add_node(self, node: Node, pools: Sequence[Pool]) -> None:
        kinds, offered = self._allocation.nf_types, node.offers()
        holders = [(self.running[pool], kinds[pool[0]].holds()) for pool in pools]
        holders += [
            (column, kinds[pool[0]].holds(self._rate_mbps[flow_id], instances=0))
            for pool in pools
            if kinds[pool[0]].cores_per_mbps
            for (flow_id, _), column in self.served[pool].items()
        ]
        in_use = self._column(self._objective.server_cost) if self._objective.server_cost else None
        for name in self._allocation.resources:  # (5) and (6), and the same for the named resources
            terms, limit = [(column, held[name]) for column, held in holders if name in held], offered.get(name, 0)
            if in_use is not None and limit < math.inf:  # Implied by the rows below, but it tightens the relaxation.
                terms, limit = [*terms, (in_use, -limit)], 0
            if terms:
                self._at_most(terms, limit)
        if in_use is not None:
            for pool in pools:
                for column in self.served[pool].values():
                    self._at_most([(column, 1), (in_use, -1)], 0)
