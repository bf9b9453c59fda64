"""Finds which instances each host should hold when there is too little for everybody, or when servers cost money."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.plus.kernels.pouring import Pouring, pour
from cluspr.algorithms.plus.kernels.state import Table, table
from cluspr.algorithms.plus.online.target import Present
from cluspr.algorithms.plus.problem import SLACK, Ints, Problem, Substrate
from cluspr.model import Flow

_NEAREST_HOSTS = 12
# Room is short when flows want more than this share of it.
_MOST = 0.7
_MOST_UNEVEN = 1.5
# An instance with fewer flows than this often empties by itself.
_LASTING_FLOWS = 4
# In flows that are served at one time. To close an instance costs this much for each of its flows.
_INSTANCE_COST, _CLOSING_COST, _TEMPERATURE = 0.05, 0.1, 0.05
# Pouring sees no chance. Each further type on a host is one more way out for a flow that finds others full.
# It is worth this share of the sample's error, so that a host gives up several types for one only on good evidence.
_VARIETY_WORTH = 0.2


class Demand:
    """A sample of flows with chains that stands for `count` flows at one time. Layouts are counts by type and host."""

    def __init__(
        self, substrate: Substrate, sample: Sequence[Flow], count: float, fullest: float, seen: int = 0
    ) -> None:
        self.substrate, self._weight = substrate, count / len(sample)
        # About how far off the sample may be, in flows. It may have been made from fewer that were `seen`.
        self.error = count / math.sqrt(seen or len(sample))
        self._room_mbps, self._growth = fullest * substrate.unit_mbps, substrate.per_mbps[:, 0]
        problem = Problem(substrate, sample)
        stages = table(len(problem.stage_kind), "kind", "cores")
        stages["kind"], stages["cores"] = problem.stage_kind, problem.stage_mbps * self._growth[problem.stage_kind]
        flows = table(len(sample), "src dst first end served", "rate_mbps limit_ms cores size")
        flows["src"], flows["dst"], flows["served"] = problem.src, problem.dst, 1
        flows["first"], flows["end"] = problem.first[:-1], problem.first[1:]
        flows["rate_mbps"], flows["limit_ms"] = problem.rate_mbps, problem.limit_ms
        flows["cores"] = np.bincount(problem.stage_flow, stages["cores"])
        bulk = np.maximum(substrate.size[:, 0] / substrate.unit_mbps + self._growth, SLACK)
        flows["size"] = np.bincount(problem.stage_flow, bulk[problem.stage_kind] * problem.stage_mbps)

        to_hosts_ms = substrate.delay_ms[:, : substrate.host_count]
        via_ms = (to_hosts_ms[problem.src] + to_hosts_ms[problem.dst])[problem.stage_flow]
        usable = substrate.fits[problem.stage_kind] & (via_ms <= problem.limit_ms[problem.stage_flow, None])
        hosts = np.argsort(np.where(usable, via_ms, np.inf), axis=1, kind="stable")
        self._pouring = Pouring(
            # Small flows go first, as they would if all could be chosen at once.
            flows[np.argsort(flows["size"], kind="stable")],
            stages,
            np.ascontiguousarray(np.where(np.take_along_axis(usable, hosts, 1), hosts, -1)[:, :_NEAREST_HOSTS]),
            np.ascontiguousarray(substrate.delay_ms),
            table((len(substrate.kinds) + 1, substrate.host_count), "", "capacity worth steepness used price"),
            table(int(problem.length.max()), "entry node host best", "paid delay_ms rest"),
        )
        self._in_reach = np.array([usable[problem.stage_kind == kind].any(axis=0) for kind in range(len(self._growth))])
        self.work = 0
        self.reckon_worth()

    @property
    def vessels(self) -> Table:
        """As the last `gain` left them."""
        return self._pouring.vessels

    @property
    def served(self) -> float:
        """The share of flows that the last `gain` found room for."""
        return float(self._pouring.flows["served"].mean())

    def wanted(self) -> NDArray[np.bool_]:
        """The pools that some flow could use, and that the last `gain` found missing or well filled."""
        return self._in_reach & (self.vessels["used"][:-1] >= self.vessels["capacity"][:-1] / 2)

    def reckon_worth(self) -> None:
        """Where all is full, a flow like the mean of those last served pays 1. So of equal flows none is kept out."""
        flows = self._pouring.flows
        flows = flows[flows["served"] > 0] if flows["served"].any() else flows
        lengths, cores = flows["end"] - flows["first"], max(flows["cores"].mean(), SLACK)
        self.vessels["worth"][:-1], self.vessels["worth"][-1] = 1 / (flows["rate_mbps"] * lengths).mean(), 1 / cores
        # Where flows differ, room that is kept free goes to smaller ones than the mean, and so is worth more.
        self.unevenness = min(math.exp(np.log(flows["size"]).var() / 2), _MOST_UNEVEN)
        self.typical = np.append(np.full(len(self._growth), flows["rate_mbps"].mean()), cores / lengths.mean())

    def gain(self, layout: Ints) -> float:
        vessels = self.vessels
        vessels["capacity"][:-1] = layout * self._room_mbps[:, None]
        vessels["capacity"][-1] = np.maximum(self.substrate.room[:, 0] - self.substrate.size[:, 0] @ layout, 0)
        # By Erlang's formula, room for n flows begins to turn some away about the square root of n before it is full.
        vessels["steepness"] = np.sqrt(1 + vessels["capacity"] / self.typical[:, None])
        gain, work = pour(self._pouring, self._weight)
        self.work += work + 5000
        return gain


def is_short(substrate: Substrate, sample: Sequence[Flow], count: float) -> bool:
    """Whether `count` such flows want most of some resource, or an instance could outgrow a host that it fits."""
    load_mbps = Problem(substrate, sample).demand_mbps * count / len(sample)
    wanted = np.ceil(load_mbps / substrate.unit_mbps) @ substrate.size + load_mbps @ substrate.per_mbps
    grown = substrate.size + substrate.per_mbps * substrate.unit_mbps[:, None]
    outgrows = substrate.fits & (grown[:, None] > substrate.room[None] + SLACK).any(axis=2)
    # Only what is on a host that can use it counts.
    usable = (substrate.fits.T * (load_mbps > 0)) @ (grown > 0)
    return bool((wanted > _MOST * (substrate.room * (usable > 0)).sum(axis=0)).any() or outgrows[load_mbps > 0].any())


def best_layout(
    demand: Demand, start: Ints, present: Present, server_cost: float, work: float, random: np.random.Generator
) -> Ints:
    """Anneal from `start`. To give up an instance that runs as planned costs a little, since it must drain first."""

    lasting = np.minimum(present.counts, present.planned)
    closing_costs = _CLOSING_COST * present.load_mbps / np.maximum(present.counts, 1) / demand.typical[0]

    def value(layout: Ints) -> float:
        costs = _INSTANCE_COST * layout.sum() + (closing_costs * np.maximum(lasting - layout, 0)).sum()
        costs -= 0 if server_cost else _VARIETY_WORTH * demand.error * np.count_nonzero(layout)
        return float(demand.gain(layout) - costs - server_cost * layout.any(axis=0).sum())

    best = now = start
    demand.gain(start)
    demand.reckon_worth()
    best_value = now_value = value(start)
    wanted = demand.wanted()
    while demand.work < work:
        trial = _changed(demand.substrate, now, wanted, random)
        allowed = _TEMPERATURE * (1 - demand.work / work) * math.log(1 - random.random())
        if (trial_value := value(trial)) > now_value + allowed:
            now, now_value, wanted = trial, trial_value, demand.wanted()
            if trial_value > best_value:
                best, best_value = trial, trial_value
    return best


def allowed_beside(demand: Demand, layout: Ints, is_filling: bool) -> Ints:
    """What may run without being in the way of the layout last poured. It binds only where mistakes would last.

    While the network fills, an instance with few flows will not empty either.
    """
    substrate, used, capacity = demand.substrate, demand.vessels["used"], demand.vessels["capacity"]
    stages, in_use = used[:-1].sum(axis=0) / demand.typical[0], layout.any(axis=0)
    lacks_cores = (used[-1] > 0.9 * capacity[-1]) & (capacity[-1] < _LASTING_FLOWS * len(layout) * demand.typical[-1])
    lacks_flows = (stages < _LASTING_FLOWS * layout.sum(axis=0)) & (not is_filling)
    is_brief = in_use & (lacks_cores | lacks_flows)
    every_type = np.maximum(layout, substrate.fits & in_use)
    has_room = (every_type.T @ substrate.size <= substrate.room + SLACK).all(axis=1)
    return np.where(is_brief, layout + 1, np.where(has_room, every_type, layout))


def on_fewer_servers(demand: Demand, layout: Ints, server_cost: float) -> Ints:
    """Move each host's instances to the nearest others in use, the emptiest host first, where that loses little."""
    substrate, gain = demand.substrate, demand.gain(layout)
    for host in np.argsort(layout.sum(axis=0), kind="stable"):
        trial = layout.copy()
        trial[:, host] = 0
        for kind in np.repeat(np.arange(len(layout)), layout[:, host]):
            has_room = (trial.T @ substrate.size + substrate.size[kind] <= substrate.room + SLACK).all(axis=1)
            if len(others := np.flatnonzero(has_room & trial.any(axis=0))):
                trial[kind, others[substrate.delay_ms[host, others].argmin()]] += 1
        if layout[:, host].any() and trial.sum() == layout.sum() and (left := demand.gain(trial)) > gain - server_cost:
            layout, gain = trial, left
    return layout


def _changed(substrate: Substrate, layout: Ints, wanted: NDArray[np.bool_], random: np.random.Generator) -> Ints:
    """Drop an instance, move one, or add one to a pool where one more is `wanted`.

    Others make way at random, and often the room that they leave goes to more types.
    """
    trial, way = layout.copy(), random.random()
    kind, host = divmod(_any(wanted, random), substrate.host_count) if wanted.any() else (0, 0)
    if layout.any() and (way < 0.15 or not wanted.any()):
        trial.flat[_any(layout, random)] -= 1
        return trial
    if way < 0.35 and layout[kind].any():
        trial[kind, _any(layout[kind], random)] -= 1
    here, room = trial[:, host], substrate.room[host] + SLACK
    while (over := here @ substrate.size + substrate.size[kind] > room).any():
        if not (in_the_way := here * substrate.size[:, over].any(axis=1)).any():
            return layout
        here[_any(in_the_way, random)] -= 1
    here[kind] += 1
    for other in random.permutation(len(layout)) if way > 0.6 else ():
        if wanted[other, host] and not here[other] and (here @ substrate.size + substrate.size[other] <= room).all():
            here[other] += 1
    return trial


def _any(marks: NDArray[Any], random: np.random.Generator) -> int:
    """The flat index of one that is not zero."""
    marked = np.flatnonzero(marks)
    return int(marked[random.integers(len(marked))])
