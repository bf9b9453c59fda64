"""One trial: an algorithm on a workload drawn from a seed, and what is measured of its plan."""

import math
import time
from bisect import bisect_right
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from statistics import fmean, pstdev
from typing import Any

import numpy as np

from cluspr import workloads
from cluspr.algorithms import is_online
from cluspr.errors import ClusprError
from cluspr.experiments.runs.presets import Workload
from cluspr.judging.check import check
from cluspr.judging.metrics import metrics, objective
from cluspr.model import TOLERANCE, Flow, Plan, Scenario, chain_delay_ms
from cluspr.network import Network
from cluspr.running.planning import plan
from cluspr.running.simulator import simulate

# The paper's decision slot, at which an online run is sampled whatever the algorithm's own slot is.
SLOT_S = 40


@dataclass(frozen=True, slots=True)
class Trial:
    workload: Workload
    algorithm: str
    seed: int
    options: tuple[tuple[str, Any], ...] = ()

    def __str__(self) -> str:
        options = "".join(f" {name}={value}" for name, value in self.options)
        return f"{self.algorithm}{options} on {self.workload.flows} flows ({self.workload.setup}, seed {self.seed})"


@dataclass(frozen=True, slots=True)
class Outcome:
    """What a trial gave. All of it but the time follows from the trial and the code."""

    measures: dict[str, float]
    flows: list[tuple[str, float, float]]
    """Each admitted flow's id, delay and shortest-path delay, in ms."""
    instances: list[tuple[str, str, float]]
    """Each instance's type, node and percentage of its rate in use. Online, those running at the last arrival."""
    timeline: list[tuple[int, int]]
    """Online, the flows and the instances running at the end of each slot."""
    elapsed_s: float = field(compare=False)


def run_trial(trial: Trial) -> Outcome:
    """Raises ClusprError if the plan is not valid, so that no such plan is ever counted."""
    scenario = trial.workload.scenario(trial.seed)
    if trial.algorithm == "cluspr":
        _load_compiled_code()
    started_s = time.perf_counter()
    if is_online(trial.algorithm):
        made = simulate(scenario, trial.algorithm, **dict(trial.options))
    else:
        made = plan(scenario, trial.algorithm, seed=trial.seed, **dict(trial.options))
    elapsed_s = time.perf_counter() - started_s
    if faults := check(scenario, made):
        raise ClusprError(f"its plan is not valid: {faults[0]}")
    return measure(scenario, made, elapsed_s)


@cache
def _load_compiled_code() -> None:
    """The paper claims a time for ClusPR, and that should not hold the one-off cost of Numba."""
    plan(workloads.nine_node_scenario(flows=5), "cluspr")


def measure(scenario: Scenario, made: Plan, elapsed_s: float = 0.0) -> Outcome:
    network, requests = Network(scenario.nodes, scenario.links), {flow.id: flow for flow in scenario.flows}
    flows = [
        (route.id, route.delay_ms, network.shortest_delay_ms(requests[route.id].src, requests[route.id].dst))
        for route in made.flows
    ]
    instances = _utilisations(scenario, _at_last_arrival(scenario, made) if scenario.online else made)
    timeline = _timeline(scenario, made) if scenario.online else []
    measures = asdict(metrics(scenario, made))
    measures["admitted_percent"], measures["met_percent"] = 100 * measures.pop("admitted"), 100 * measures.pop("met")
    if flows:
        stretches_ms = [delay_ms - shortest_ms for _, delay_ms, shortest_ms in flows]
        measures["mean_delay_ms"] = fmean(delay_ms for _, delay_ms, _ in flows)
        measures["mean_stretch_ms"] = fmean(stretches_ms)
        measures["unstretched_percent"] = 100 * fmean(stretch_ms <= TOLERANCE for stretch_ms in stretches_ms)
        _, worst_ms, its_shortest_ms = max(flows, key=lambda flow: flow[1] / flow[2] if flow[2] else 0)
        measures["worst_flow_delay_ms"], measures["worst_flow_shortest_ms"] = worst_ms, its_shortest_ms
    if used := [percent for _, _, percent in instances]:
        measures["mean_utilisation_percent"] = fmean(used)
        measures["highest_utilisation_percent"] = max(used)
        measures["utilisation_deviation_percent"] = pstdev(used)
    if timeline:
        measures["mean_flows"] = fmean(running for running, _ in timeline[len(timeline) // 2 :])
    if not scenario.online:
        measures["objective"] = objective(scenario, made)
        measures["out_of_reach_percent"] = _out_of_reach_percent(scenario, made, network)
    if "status" in made.details:
        measures["proven_optimal_percent"] = 100 * (made.details["status"] == "optimal")
    known = {name: float(value) for name, value in measures.items() if value is not None}
    return Outcome(known, flows, instances, timeline, elapsed_s)


def _out_of_reach_percent(scenario: Scenario, made: Plan, network: Network) -> float:
    """The flows that no choice of the plan's instances serves in time, however empty those are."""
    sites = {
        kind.name: sorted({network.index[one.node] for one in made.instances if one.type == kind.name})
        for kind in scenario.nf_types
    }
    kinds = {kind.name: kind for kind in scenario.nf_types}

    def in_reach(flow: Flow) -> bool:
        here, least_ms = [network.index[flow.src]], np.zeros(1)
        for ahead in (*(sites[name] for name in flow.chain), [network.index[flow.dst]]):
            if not ahead:
                return False
            here, least_ms = ahead, (least_ms[:, None] + network.delay_ms[np.ix_(here, ahead)]).min(axis=0)
        return flow.is_met_by(least_ms.item() + chain_delay_ms(flow.chain, kinds))

    return 100 * fmean(not in_reach(flow) for flow in scenario.flows)


def _utilisations(scenario: Scenario, made: Plan) -> list[tuple[str, str, float]]:
    rate_mbps = {flow.id: flow.rate_mbps for flow in scenario.flows}
    capacity_mbps = {kind.name: kind.rate_mbps for kind in scenario.nf_types}
    load_mbps = {instance.id: 0.0 for instance in made.instances}
    for route in made.flows:
        for name in route.instances:
            load_mbps[name] += rate_mbps[route.id]
    return [(one.type, one.node, 100 * load_mbps[one.id] / capacity_mbps[one.type]) for one in made.instances]


def _lifetimes(scenario: Scenario, made: Plan) -> tuple[list[tuple[float, float]], list[tuple[float, float]]]:
    """When each route and each instance starts and stops."""
    duration_s = {flow.id: flow.duration_s or math.inf for flow in scenario.flows}
    return (
        [(route.start_s or 0, (route.start_s or 0) + duration_s[route.id]) for route in made.flows],
        [(one.start_s or 0, math.inf if one.stop_s is None else one.stop_s) for one in made.instances],
    )


def _last_arrival_s(scenario: Scenario) -> float:
    return max(flow.arrival_s or 0 for flow in scenario.flows)


def _at_last_arrival(scenario: Scenario, made: Plan) -> Plan:
    now_s = _last_arrival_s(scenario)
    routes, instances = _lifetimes(scenario, made)
    return replace(
        made,
        flows=tuple(one for one, (start, stop) in zip(made.flows, routes, strict=True) if start <= now_s < stop),
        instances=tuple(
            one for one, (start, stop) in zip(made.instances, instances, strict=True) if start <= now_s < stop
        ),
    )


def _timeline(scenario: Scenario, made: Plan) -> list[tuple[int, int]]:
    ends_s = range(SLOT_S, int(_last_arrival_s(scenario)) + 1, SLOT_S)
    counts = []
    for spans in _lifetimes(scenario, made):
        starts, stops = sorted(start for start, _ in spans), sorted(stop for _, stop in spans)
        counts.append([bisect_right(starts, now_s) - bisect_right(stops, now_s) for now_s in ends_s])
    return list(zip(*counts, strict=True))
