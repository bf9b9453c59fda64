"""A plan's delay bounds, once waiting in queues is counted."""

from statistics import fmean

from cluspr.model import Move, Plan, Route, Scenario
from cluspr.network import Network
from cluspr.queueing import Wait, predict_waits

# When an online plan is judged, as shares of the time up to the last arrival. The first half is warm-up.
_MOMENTS = (0.6, 0.73, 0.86, 0.99)


def ways_at(scenario: Scenario, plan: Plan, time_s: float) -> dict[str, Route | Move]:
    """What serves each flow that runs at this time. Offline, all do at every time."""
    if not scenario.online:
        return {route.id: route for route in plan.flows}
    durations_s = {flow.id: flow.duration_s for flow in scenario.flows}
    return {
        route.id: way
        for route in plan.flows
        if (route.start_s or 0) <= time_s
        for way, start_s, stop_s in route.periods(durations_s[route.id])
        if start_s <= time_s < stop_s
    }


def waits_at(scenario: Scenario, plan: Plan, network: Network, time_s: float) -> dict[str, Wait]:
    return _waits(scenario, plan, network, ways_at(scenario, plan, time_s))


def shares_met(scenario: Scenario, plan: Plan, network: Network) -> tuple[float, float]:
    """The shares of all flows that are within their bound on average, and with 99% of their packets."""
    flows = {flow.id: flow for flow in scenario.flows}
    verdicts = [
        [flows[name].is_met_by(ways[name].delay_ms + wait_ms) for wait_ms in (wait.mean_ms, wait.p99_ms)]
        for ways in _snapshots(scenario, plan)
        for name, wait in _waits(scenario, plan, network, ways).items()
    ]
    admitted = len(plan.flows) / len(flows) if flows else 1.0
    on_average, by_99_percent = map(fmean, zip(*verdicts, strict=True)) if verdicts else (1.0, 1.0)
    return admitted * on_average, admitted * by_99_percent


def _snapshots(scenario: Scenario, plan: Plan) -> list[dict[str, Route | Move]]:
    if not scenario.online or not plan.flows:
        return [ways_at(scenario, plan, 0)]
    last_s = max(flow.arrival_s or 0 for flow in scenario.flows)
    if any(snapshots := [ways_at(scenario, plan, share * last_s) for share in _MOMENTS]):
        return snapshots
    # A short trace may be over, or not yet decided, at all of those moments.
    starts_s = sorted(route.start_s or 0 for route in plan.flows)
    return [ways_at(scenario, plan, starts_s[int(share * len(starts_s))]) for share in _MOMENTS]


def _waits(scenario: Scenario, plan: Plan, network: Network, ways: dict[str, Route | Move]) -> dict[str, Wait]:
    kinds, flows = {kind.name: kind for kind in scenario.nf_types}, {flow.id: flow for flow in scenario.flows}
    return predict_waits(network, kinds, {instance.id: instance for instance in plan.instances}, flows, ways)
