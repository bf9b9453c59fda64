"""From demands, which say only how much one node sends to another, to flows with chains and delay bounds."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

from cluspr.errors import InputError
from cluspr.formats.scenario.flows import FlowReader
from cluspr.model import TOLERANCE, Flow, NFType, Scenario, resource_names
from topologies import limits
from topologies.errors import FormatError, counted, shown
from topologies.parsing.source import Source
from topologies.topology import Demand, Demands

# Of the cores, and of the fullest link. Instances may pack only half full, and NFs take flows off shortest paths.
_FITTING_SHARE = 0.5


def as_flows(
    series: Sequence[tuple[float, Demands]], reader: FlowReader, settings: Mapping[str, Any], about: Source
) -> tuple[Flow, ...]:
    """One flow a demand. Each set of demands comes with its time and lasts until the next; one alone is offline."""
    times_s = [time_s for time_s, _ in series]
    durations_s = [end - start for start, end in pairwise(times_s)]
    rows: list[tuple[Demand, dict[str, float]]] = []
    skipped: Counter[str] = Counter()
    for index, (time_s, demands) in enumerate(series):
        times = {"arrival_s": time_s, "duration_s": durations_s[min(index, len(series) - 2)]} if durations_s else {}
        rows += [(demand, times) for demand in _between_nodes(demands, reader, skipped)]
    for why, count in skipped.items():
        about.note(f"ignored {counted(count, 'demand')} {why}")
    if any(demands.unitless for _, demands in series):
        about.note("the demands name no unit: Mbit/s assumed")
    if durations_s:
        about.note("each matrix lasts until the next, and the last as long as the one before")
    needs = _needs({(demand.src, demand.dst) for demand, _ in rows}, reader, settings, about)
    return tuple(
        reader.flow(
            {"id": f"f{number}", **needs[src, dst], **reader.defaults, "src": src, "dst": dst, "rate_mbps": rate}
            | times
        )
        for number, ((src, dst, rate, _), times) in enumerate(rows)
    )


def _between_nodes(demands: Demands, reader: FlowReader, skipped: Counter[str]) -> list[Demand]:
    """Those that can be flows, with their nodes as the network spells them."""

    @cache
    def node(name: str) -> str:
        if not demands.by_position:
            return name if name in reader.nodes.dropped else reader.nodes.find(name)
        if int(name) >= len(reader.listed):
            raise FormatError(f"there is no node number {shown(name)}: the network has {len(reader.listed)}, from 0")
        return reader.listed[int(name)]

    kept = []
    with demands.source.blamed():
        for src, dst, rate_mbps, line in demands.entries:
            try:
                src, dst = node(src), node(dst)
            except FormatError as error:
                raise error.within(line=line) from None
            if rate_mbps and src == dst:
                skipped["from a node to itself"] += 1
            elif rate_mbps and not reader.nodes.dropped.isdisjoint((src, dst)):
                skipped["of nodes outside the largest component"] += 1
            elif rate_mbps:
                reader.check_path(src, dst, line)
                kept.append(Demand(src, dst, rate_mbps, line))
    return kept


def _needs(
    pairs: set[tuple[str, str]], reader: FlowReader, settings: Mapping[str, Any], about: Source
) -> Mapping[tuple[str, str], dict[str, Any]]:
    """What is drawn for each pair of nodes. It is the same in every matrix of a series."""
    chain, bounded = reader.defaults.get("chain"), "max_delay_ms" in reader.defaults
    if not pairs or (chain is not None and (bounded or "delay_factor" not in settings)):
        if pairs and not bounded:
            about.note("the flows have no delay bounds, so each one that is admitted counts as met")
        return defaultdict(dict)
    from cluspr.workloads import draw_needs

    types, seed = len(reader.network.nf_types), settings.get("seed", 0)
    lengths = settings.get("chain_length", (min(2, types), min(4, types)))
    factors = settings.get("delay_factor", (1.0, 2.5))
    try:
        drawn = draw_needs(
            reader.network, sorted(pairs), seed, None if chain is None else reader.chain(chain), lengths, factors
        )
    except InputError as error:
        raise FormatError(str(error)) from None
    what = [f"chains of {lengths[0]} to {lengths[1]} NFs"] if chain is None else []
    what += [] if bounded else [f"delay bounds of {factors[0]:g} to {factors[1]:g} times the shortest path's"]
    about.note(f"{' and '.join(what)} are drawn from seed {seed}" + ("; --chain gives one" if chain is None else ""))
    return {pair: {"chain": names, "max_delay_ms": bound_ms} for pair, (names, bound_ms) in drawn.items()}


def scaled(flows: tuple[Flow, ...], total: float | str, network: Scenario, about: Source) -> tuple[Flow, ...]:
    """Rates times one factor, so that at their busiest they sum to `total`, in Mbit/s or "fit"."""
    if not flows:
        return flows
    before_mbps = _peak(flows, lambda flow: flow.rate_mbps)
    if isinstance(total, str):
        total = fitting_mbps(flows, network)
    when = " at the busiest time" if flows[0].arrival_s is not None else ""
    about.note(f"rates are scaled from {before_mbps:,.6g} to {total:,.6g} Mbit/s in all{when}")
    return tuple(replace(flow, rate_mbps=flow.rate_mbps * (total / before_mbps)) for flow in flows)


def fitting_mbps(flows: tuple[Flow, ...], network: Scenario) -> float:
    """The sum of rates, at their busiest, that "fit" stands for."""
    if not 0 < (load := max(*_loads(flows, network).values(), _link_load(flows, network))) < math.inf:
        raise FormatError("cannot be `fit`: the network has no cores, or the flows take nothing of it", "total")
    return float(f"{_peak(flows, lambda flow: flow.rate_mbps) * _FITTING_SHARE / load:.3g}")


def too_many_parts(flows: Sequence[Flow], network: Scenario) -> bool:
    return sum(_parts(flows, network)) > limits.FLOWS


def split(flows: tuple[Flow, ...], network: Scenario, about: Source) -> tuple[Flow, ...]:
    """A flow takes one instance of each NF, so one that is too large for that becomes several equal ones."""
    parts = _parts(flows, network)
    if sum(parts) > limits.FLOWS:
        raise FormatError(
            f"too many flows: the limit is {limits.FLOWS:,}, and the demands make {sum(parts):,} once they are split "
            "to fit an instance. Scale them with --total, or give NF types that serve more"
        )
    if large := [count for count in parts if count > 1]:
        about.note(f"split {counted(len(large), 'demand')} too large for an instance into {sum(large):,} equal flows")
    resource, load = max(_loads(flows, network).items(), key=lambda item: item[1])
    if 1 < load < math.inf:
        scarce = "cores or memory" if resource in resource_names(()) else resource
        about.note(
            f"the demands need {load:,.1f} times the {scarce} that the network has, so many will be rejected; "
            "--total fit scales them down"
        )
    result: list[Flow] = []
    for flow, count in zip(flows, parts, strict=True):
        rate_mbps = flow.rate_mbps / count
        ids = range(1, count + 1)
        result += [flow] if count == 1 else [replace(flow, id=f"{flow.id}.{n}", rate_mbps=rate_mbps) for n in ids]
    return tuple(result)


def _parts(flows: Sequence[Flow], network: Scenario) -> list[int]:
    rates_mbps = {kind.name: _most_mbps(kind, network) for kind in network.nf_types}
    slowest_mbps = cache(lambda chain: min((rates_mbps[name] for name in chain), default=math.inf))
    return [max(math.ceil(min(flow.rate_mbps / (slowest_mbps(flow.chain) + TOLERANCE / 2), 1e18)), 1) for flow in flows]


def _most_mbps(kind: NFType, network: Scenario) -> float:
    """What one instance serves: its rate, or less if no node has the cores for that."""
    if not kind.cores_per_mbps:
        return kind.rate_mbps
    from cluspr.network import Network

    most_mbps = float(Network(network.nodes, ()).most_load_mbps(kind).max())
    return min(kind.rate_mbps, most_mbps) if most_mbps > 0 else kind.rate_mbps


def _loads(flows: Sequence[Flow], network: Scenario) -> dict[str, float]:
    """The share of each of the nodes' resources that the flows would take in full instances."""
    shares, full_mbps = {}, [(kind, _most_mbps(kind, network)) for kind in network.nf_types]
    for resource in resource_names(network.nf_types):
        per_mbps = {kind.name: kind.holds(mbps).get(resource, 0) / mbps for kind, mbps in full_mbps}
        of_chain = {chain: sum(per_mbps[name] for name in chain) for chain in {flow.chain for flow in flows}}
        needed = _peak(flows, lambda flow, of_chain=of_chain: flow.rate_mbps * of_chain[flow.chain])  # type: ignore[misc]
        there = sum(node.offers().get(resource, 0) for node in network.nodes)
        shares[resource] = needed / there if there else math.inf if needed else 0
    return shares


def _link_load(flows: Sequence[Flow], network: Scenario) -> float:
    """The share of the fullest link that the flows would take on shortest paths, with each pair at its busiest."""
    from cluspr.network import Network

    paths = Network(network.nodes, network.links)
    by_pair = defaultdict(list)
    for flow in flows:
        by_pair[flow.src, flow.dst].append(flow)
    shares: defaultdict[tuple[str, str], float] = defaultdict(float)
    for pair, between in by_pair.items():
        rate_mbps = _peak(between, lambda flow: flow.rate_mbps)
        for a, b in pairwise(paths.path(*pair)):
            link = paths.neighbours[a][b]
            shares[(link.a, link.b) if link.shared else (a, b)] += rate_mbps / link.capacity_mbps
    return max(shares.values(), default=0)


def _peak(flows: Sequence[Flow], amount: Callable[[Flow], float]) -> float:
    """The most that the flows which run at one time add up to."""
    steps: defaultdict[float, float] = defaultdict(float)
    for flow in flows:
        steps[flow.arrival_s or 0] += amount(flow)
        if flow.duration_s is not None:
            steps[(flow.arrival_s or 0) + max(flow.duration_s, TOLERANCE)] -= amount(flow)
    return max(accumulate(steps[time_s] for time_s in sorted(steps)), default=0)
