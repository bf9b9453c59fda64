"""Section III as a linear model. Flow conservation for each segment of a chain stands for equations 11 to 20."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cluspr.allocation import Allocation
from cluspr.errors import InputError
from cluspr.model import TOLERANCE, Flow

MOST_VARIABLES = 100_000

Site = tuple[str, str]  # An NF type on a node.
Arc = tuple[str, str]
Terms = list[tuple[int, float]]


@dataclass(frozen=True, slots=True)
class Reach:
    """The hosts for each stage, and the links, that a flow can use and still be in time."""

    flow: Flow
    budget_ms: float
    hosts: list[list[str]]
    arcs: list[Arc]


def reaches(flows: Sequence[Flow], allocation: Allocation) -> list[Reach]:
    """Raises InputError as soon as they add up to too many variables."""
    network, kinds = allocation.network, allocation.nf_types
    links = [(a, b, link) for a, neighbours in network.neighbours.items() for b, link in neighbours.items()]
    tails, heads = np.array([(network.index[a], network.index[b]) for a, b, _ in links], dtype=np.intp).reshape(-1, 2).T
    link_ms, capacity_mbps = np.array([(row[2].delay_ms, row[2].capacity_mbps) for row in links]).reshape(-1, 2).T
    able = {name: np.array([allocation.can_host(name, node) for node in network.index]) for name in kinds}
    found, variables = [], 0
    for flow in flows:
        out_ms, back_ms = network.delay_ms[network.index[flow.src]], network.delay_ms[network.index[flow.dst]]
        budget_ms = flow.max_delay_ms + TOLERANCE - sum(kinds[name].delay_ms for name in flow.chain)
        limit_ms = min(budget_ms + 0.001 * len(out_ms), 1e300)  # Shortest paths are exact to 1 us a hop.
        near = out_ms + back_ms <= limit_ms
        usable = (out_ms[tails] + link_ms + back_ms[heads] <= limit_ms) & (capacity_mbps + TOLERANCE >= flow.rate_mbps)
        hosts = [[network.nodes[node].id for node in np.flatnonzero(near & able[name])] for name in flow.chain]
        found.append(Reach(flow, budget_ms, hosts, [links[arc][:2] for arc in np.flatnonzero(usable)]))
        variables += 1 + sum(map(len, hosts)) + (len(hosts) + 1) * len(found[-1].arcs)
        if variables > MOST_VARIABLES:
            raise InputError(
                f"the ILP would have about {variables * len(flows) // len(found):,} variables, and its limit is "
                f"{MOST_VARIABLES:,}: keep to the first {len(found) - 1} flows, or use cluspr-plus with --bound"
            )
    return found


class Model:
    """Columns and rows, with the columns' meanings. Every variable is a whole number from 0.

    A site's instances pool their rate, which is a relaxation, unless the site is in `itemised`.
    """

    def __init__(self, flows: Sequence[Reach], allocation: Allocation, itemised: Collection[Site]) -> None:
        self.costs: list[float] = []
        self.uppers: list[float] = []
        self.rows: list[tuple[Terms, float, float]] = []
        self.admitted: dict[str, int] = {}
        self.running: dict[Site, int] = {}
        self.served: defaultdict[Site, dict[tuple[str, int], int]] = defaultdict(dict)  # By flow and stage.
        self.packed: dict[Site, dict[tuple[str, int], list[int]]] = {}  # The same, with a column for each instance.
        self.crossed: dict[tuple[str, int], dict[Arc, int]] = {}  # By flow and segment.
        self._allocation = allocation
        self._rate_mbps = {reach.flow.id: reach.flow.rate_mbps for reach in flows}
        self._on_link: defaultdict[Arc, Terms] = defaultdict(list)
        for reach in flows:
            self._add_flow(reach)
        for site in self.served:
            self._add_site(site, site in itemised)
        self._add_capacities()

    def _column(self, cost: float = 0, upper: float = 1) -> int:
        self.costs.append(cost)
        self.uppers.append(upper)
        return len(self.costs) - 1

    def _at_most(self, terms: Iterable[tuple[int, float]], limit: float) -> None:
        if limit < math.inf:
            self.rows.append((list(terms), -math.inf, limit))

    def _add_flow(self, reach: Reach) -> None:
        flow, links = reach.flow, self._allocation.network.neighbours
        admitted = self.admitted[flow.id] = self._column(-1)  # (1)
        stops = [{flow.src: admitted}]
        for stage, (name, hosts) in enumerate(zip(flow.chain, reach.hosts, strict=True)):
            stops.append({node: self._column() for node in hosts})
            for node, column in stops[-1].items():
                self.served[name, node][flow.id, stage] = column
        stops.append({flow.dst: admitted})
        delay: Terms = []
        for segment in range(len(stops) - 1):
            balance: defaultdict[str, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
            for sign, stop in ((-1, stops[segment]), (1, stops[segment + 1])):
                for node, column in stop.items():
                    balance[node][column] += sign
            crossed = self.crossed[flow.id, segment] = {}
            for a, b in reach.arcs:
                column = crossed[a, b] = self._column(flow.rate_mbps / links[a][b].capacity_mbps)  # (3)
                balance[a][column], balance[b][column] = 1, -1
                delay.append((column, links[a][b].delay_ms))
                self._on_link[a, b].append((column, flow.rate_mbps))
            self.rows += [(list(terms.items()), 0, 0) for terms in balance.values()]  # (9), (11) to (20)
        if reach.budget_ms < math.inf:
            self._at_most([*delay, (admitted, -reach.budget_ms)], 0)  # (10)

    def _add_site(self, site: Site, itemised: bool) -> None:
        network, kind = self._allocation.network, self._allocation.nf_types[site[0]]
        host, served = network.nodes[network.index[site[1]]], self.served[site]
        load = [(column, self._rate_mbps[flow_id] / kind.rate_mbps) for (flow_id, _), column in served.items()]
        # Two half-empty instances can merge, so an optimum needs no more than twice the load.
        most = min(len(served), int(2 * sum(share for _, share in load)) + 1)
        most = int(min(most, host.cores / kind.cores + TOLERANCE)) if kind.cores else most
        running = self.running[site] = self._column(kind.cores / host.cores, most)  # (2)
        self._at_most([*load, (running, -1)], 0)  # (7), pooled
        for column in served.values():
            self._at_most([(column, 1), (running, -1)], 0)  # (8)
        if not itemised:
            return
        slots = [self._column() for _ in range(most)]
        self.rows.append(([*((slot, 1) for slot in slots), (running, -1)], 0, 0))
        packed = self.packed[site] = {use: [self._column() for _ in slots] for use in served}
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
            if hosted := [
                (self.running[name, node.id], kinds[name]) for name in kinds if (name, node.id) in self.running
            ]:
                self._at_most([(column, kind.cores) for column, kind in hosted], node.cores)  # (5)
                self._at_most([(column, kind.memory_gb) for column, kind in hosted], node.memory_gb)  # (6)
