"""The figures by which a plan is judged."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from statistics import fmean

from cluspr.algorithms.paper.sizing import minimum_counts
from cluspr.judging.waiting import shares_met
from cluspr.model import Plan, Prices, Scenario, route_delay_ms
from cluspr.network import Network


@dataclass(frozen=True, slots=True)
class Metrics:
    """`admitted` and `met` are shares of all flows, and are 1 where there are none.

    Normalised delay is a flow's delay over that of its shortest path, for admitted flows whose shortest path has any.
    `minimum_instances` is for offline scenarios, and the three after it for online ones. `mean_instances` covers the
    second half of the time up to the last arrival, since the first is warm-up. A flow that moves counts as met for the
    share of its life that it spends within its bound, and its delay is the mean over its life.

    `met` leaves waiting in queues out. `met_on_average` and `met_by_99_percent` count it, for Poisson packets.
    `admitted_mbps` is the sum of the admitted flows' rates.
    """

    admitted: float
    met: float
    mean_normalised_delay: float | None
    worst_normalised_delay: float | None
    instances: int
    minimum_instances: int | None = None
    mean_instances: float | None = None
    longest_wait_s: float | None = None
    moves_per_flow: float = 0.0
    # Programs that build a Metrics from the fields above must still find it equal.
    met_on_average: float | None = field(default=None, compare=False)
    met_by_99_percent: float | None = field(default=None, compare=False)
    admitted_mbps: float = field(default=0.0, compare=False)


@dataclass(frozen=True, slots=True)
class Usage:
    """What a plan takes of the network. For an online scenario all but `fullest_link` are means over the whole run."""

    servers: float  # nodes that run an instance
    cores: float
    traffic_hops_mbps: float  # each flow's rate times the links that it crosses
    fullest_link: float  # the highest share of its capacity that any link ever carries
    cost: float | None  # of an hour, if there are prices


def metrics(scenario: Scenario, plan: Plan) -> Metrics:
    """The figures of a plan that passes `check`."""
    network, flows = Network(scenario.nodes, scenario.links), {flow.id: flow for flow in scenario.flows}
    kinds = {kind.name: kind for kind in scenario.nf_types}
    met, ratios = 0.0, []
    for route in plan.flows:
        flow = flows[route.id]
        mean_ms = 0.0
        for way, start_s, stop_s in route.periods(flow.duration_s):
            share = _share(start_s, stop_s, flow.duration_s) if route.moves else 1
            # A stated delay may have been rounded.
            delay_ms = route_delay_ms(way.path, flow.chain, network.link_delay_ms, kinds)
            met, mean_ms = met + share * flow.is_met_by(delay_ms), mean_ms + share * delay_ms
        if shortest_ms := network.shortest_delay_ms(flow.src, flow.dst):
            ratios.append(mean_ms / shortest_ms)
    online = scenario.online
    waits_s = ((route.start_s or 0) - (flows[route.id].arrival_s or 0) for route in plan.flows)
    on_average, by_99_percent = shares_met(scenario, plan, network)
    return Metrics(
        admitted=len(plan.flows) / len(flows) if flows else 1.0,
        met=met / len(flows) if flows else 1.0,
        mean_normalised_delay=fmean(ratios) if ratios else None,
        worst_normalised_delay=max(ratios, default=None),
        instances=len(plan.instances),
        minimum_instances=None if online else minimum_instances(scenario),
        mean_instances=_mean_instances(scenario, plan) if online else None,
        longest_wait_s=max(waits_s, default=None) if online else None,
        moves_per_flow=sum(len(route.moves) for route in plan.flows) / max(len(flows), 1),
        met_on_average=on_average,
        met_by_99_percent=by_99_percent,
        admitted_mbps=sum(flows[route.id].rate_mbps for route in plan.flows),
    )


def usage(scenario: Scenario, plan: Plan, prices: Prices | None = None) -> Usage:
    """What a plan that passes `check` takes, and its cost at these prices or else at the scenario's."""
    network, flows = Network(scenario.nodes, scenario.links), {flow.id: flow for flow in scenario.flows}
    kinds = {kind.name: kind for kind in scenario.nf_types}
    online = scenario.online
    periods = [
        (flows[route.id], way.path, start_s if online else 0.0, stop_s if online else math.inf)
        for route in plan.flows
        for way, start_s, stop_s in route.periods(flows[route.id].duration_s)
    ]
    # If anything runs for ever, as it does offline, the mean is what is left in the end.
    begin_s = min((start_s for _, _, start_s, _ in periods), default=0.0)
    end_s = max((stop_s for *_, stop_s in periods), default=math.inf)

    def share(start_s: float | None, stop_s: float | None) -> float:
        start_s, stop_s = max(start_s or 0.0, begin_s), min(math.inf if stop_s is None else stop_s, end_s)
        return _share(start_s, stop_s, end_s - begin_s) if stop_s > start_s else 0.0

    servers, cores, counted_until_s = 0.0, 0.0, dict.fromkeys(network.index, 0.0)
    for instance in sorted(plan.instances, key=lambda instance: instance.start_s or 0.0):
        stop_s = math.inf if instance.stop_s is None else instance.stop_s
        cores += kinds[instance.type].cores * share(instance.start_s, stop_s)
        servers += share(max(instance.start_s or 0.0, counted_until_s[instance.node]), stop_s)
        counted_until_s[instance.node] = max(counted_until_s[instance.node], stop_s)

    traffic_mbps = 0.0
    changes: defaultdict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    for flow, path, start_s, stop_s in periods:
        mean_mbps = flow.rate_mbps * share(start_s, stop_s)
        traffic_mbps += mean_mbps * (len(path) - 1)
        cores += mean_mbps * sum(kinds[name].cores_per_mbps for name in flow.chain)
        for a, b in pairwise(path):
            link = network.neighbours[a][b]
            load = flow.rate_mbps / link.capacity_mbps
            changes[(link.a, link.b) if link.shared else (a, b)] += [(start_s, load), (stop_s - 1e-6, -load)]
    peaks = (max(accumulate(load for _, load in sorted(steps))) for steps in changes.values())
    prices = prices or scenario.prices
    cost = None
    if prices:
        cost = prices.core_price * cores + prices.hop_price * traffic_mbps + prices.server_price * servers
    return Usage(servers, cores, traffic_mbps, max(peaks, default=0.0), cost)


def _share(start_s: float, stop_s: float, whole_s: float | None) -> float:
    """A period's share of a whole time. Of an endless time, the period that never stops has it all."""
    return float(stop_s == math.inf) if whole_s in (None, math.inf) else (stop_s - start_s) / (whole_s or 1)


def minimum_instances(scenario: Scenario) -> int:
    """Theorem 1: no plan serves all the flows at once with fewer instances."""
    return sum(minimum_counts(scenario.flows, {kind.name: kind for kind in scenario.nf_types}).values())


def objective(scenario: Scenario, plan: Plan) -> float:
    """What the ILP minimises: the shares of cores (2) and of links (3) in use, less the flows admitted (1).

    Section III admits a flow only within its delay bound, so a late flow earns nothing.
    """
    network, flows = Network(scenario.nodes, scenario.links), {flow.id: flow for flow in scenario.flows}
    kinds, loads_mbps = {kind.name: kind for kind in scenario.nf_types}, defaultdict[str, float](float)
    for route in plan.flows:
        for name in route.instances:
            loads_mbps[name] += flows[route.id].rate_mbps
    total = sum(
        kinds[each.type].holds(loads_mbps[each.id])["cores"] / network.nodes[network.index[each.node]].cores
        for each in plan.instances
    )
    for route in plan.flows:
        flow = flows[route.id]
        total += sum(flow.rate_mbps / network.neighbours[a][b].capacity_mbps for a, b in pairwise(route.path))
        total -= flow.is_met_by(route.delay_ms)
    return total


def _mean_instances(scenario: Scenario, plan: Plan) -> float | None:
    end_s = max(flow.arrival_s or 0 for flow in scenario.flows)
    spans_s = (
        min(math.inf if instance.stop_s is None else instance.stop_s, end_s) - max(instance.start_s or 0, end_s / 2)
        for instance in plan.instances
    )
    return sum(span_s for span_s in spans_s if span_s > 0) / (end_s / 2) if end_s else None
