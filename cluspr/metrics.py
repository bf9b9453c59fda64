"""The figures by which a plan is judged."""

import math
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from cluspr.algorithms.paper.sizing import minimum_counts
from cluspr.model import Plan, Scenario
from cluspr.network import Network


@dataclass(frozen=True, slots=True)
class Metrics:
    """`admitted` and `met` are shares of all flows, and are 1 where there are none.

    Normalised delay is a flow's delay over that of its shortest path, for admitted flows whose shortest path has any.
    `minimum_instances` is for offline scenarios, and the last two are for online ones. `mean_instances` covers the
    second half of the time up to the last arrival, since the first is warm-up.
    """

    admitted: float
    met: float
    mean_normalised_delay: float | None
    worst_normalised_delay: float | None
    instances: int
    minimum_instances: int | None = None
    mean_instances: float | None = None
    longest_wait_s: float | None = None


def metrics(scenario: Scenario, plan: Plan) -> Metrics:
    """The figures of a plan that passes `check`."""
    network, flows = Network(scenario.nodes, scenario.links), {flow.id: flow for flow in scenario.flows}
    kinds = {kind.name: kind for kind in scenario.nf_types}
    met, ratios = 0, []
    for route in plan.flows:
        flow = flows[route.id]
        # A stated delay may have been rounded.
        delay_ms = sum(network.neighbours[a][b].delay_ms for a, b in pairwise(route.path))
        delay_ms += sum(kinds[name].delay_ms for name in flow.chain)
        met += flow.is_met_by(delay_ms)
        if shortest_ms := network.shortest_delay_ms(flow.src, flow.dst):
            ratios.append(delay_ms / shortest_ms)
    online = scenario.online
    waits_s = ((route.start_s or 0) - (flows[route.id].arrival_s or 0) for route in plan.flows)
    return Metrics(
        admitted=len(plan.flows) / len(flows) if flows else 1.0,
        met=met / len(flows) if flows else 1.0,
        mean_normalised_delay=fmean(ratios) if ratios else None,
        worst_normalised_delay=max(ratios, default=None),
        instances=len(plan.instances),
        minimum_instances=None if online else minimum_instances(scenario),
        mean_instances=_mean_instances(scenario, plan) if online else None,
        longest_wait_s=max(waits_s, default=None) if online else None,
    )


def minimum_instances(scenario: Scenario) -> int:
    """Theorem 1: no plan serves all the flows at once with fewer instances."""
    return sum(minimum_counts(scenario.flows, {kind.name: kind for kind in scenario.nf_types}).values())


def objective(scenario: Scenario, plan: Plan) -> float:
    """What the ILP minimises: the shares of cores (2) and of links (3) in use, less the flows admitted (1).

    Section III admits a flow only within its delay bound, so a late flow earns nothing.
    """
    network, flows = Network(scenario.nodes, scenario.links), {flow.id: flow for flow in scenario.flows}
    cores = {kind.name: kind.cores for kind in scenario.nf_types}
    total = sum(cores[instance.type] / network.nodes[network.index[instance.node]].cores for instance in plan.instances)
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
