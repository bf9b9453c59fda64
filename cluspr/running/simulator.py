"""The flow-level simulator of section VI-D. It drives the engine that the controller runs."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from cluspr.algorithms import online_algorithm, price_options
from cluspr.algorithms.common.progress import watched
from cluspr.allocation import Allocation
from cluspr.model import HANDOVER_S, Flow, Instance, Move, Plan, Rejection, Route, Scenario
from cluspr.network import Network
from cluspr.running.engine import Engine
from cluspr.validation import validate


def simulate(scenario: Scenario, algorithm: str = "icluspr", **options: Any) -> Plan:
    """Let flows arrive and leave. Each is decided at the end of its slot, and then runs for its whole duration.

    Flows without times all arrive in one slot and stay, and the plan then has no times either.
    The scenario's prices, if it has any, are the defaults of the options with their names.
    Raises InputError for a faulty scenario, an unknown algorithm, or an option that it does not take.
    """
    validate(scenario)
    allocation = Allocation(Network(scenario.nodes, scenario.links), scenario.nf_types)
    engine = Engine(allocation, online_algorithm(algorithm, **price_options(algorithm, scenario.prices) | options))
    routes: dict[str, Route] = {}
    rejected: list[Rejection] = []

    def share_done() -> float:
        return max(len(routes) + len(rejected), len(allocation.routes)) / max(len(scenario.flows), 1)

    with watched(algorithm, "deciding on flows", share_done):
        if not scenario.online:
            decided = engine.decide(scenario.flows)
            return Plan(algorithm, decided.opened, decided.admitted, decided.rejected)
        instances = _play(scenario, engine, routes, rejected)
    return Plan(algorithm, instances, tuple(routes.values()), tuple(rejected), {"slot_s": engine.algorithm.slot_s})


def _play(
    scenario: Scenario, engine: Engine, routes: dict[str, Route], rejected: list[Rejection]
) -> tuple[Instance, ...]:
    """Add each flow to `routes` or `rejected` as it is decided, and return every instance that ran."""
    instances: dict[str, Instance] = {}
    # (time, flow, n): the hand-over of the flow's n-th move ends, or with n = 0 the flow departs.
    endings: list[tuple[float, str, int]] = []

    def end_until(now_s: float) -> None:
        while endings and endings[0][0] <= now_s:
            stop_s, flow_id, move = heapq.heappop(endings)
            if move in (0, len(routes[flow_id].moves)):  # An earlier hand-over lasts until the latest ends.
                for closed in engine.finish_move(flow_id) if move else engine.depart(flow_id):
                    instances[closed.id] = replace(instances[closed.id], stop_s=stop_s)

    duration_s = {flow.id: flow.duration_s for flow in scenario.flows}
    for now_s, arrivals in _slots(scenario.flows, engine.algorithm.slot_s):
        end_until(now_s)
        decided = engine.decide(arrivals)
        engine.background()
        instances.update({instance.id: replace(instance, start_s=now_s) for instance in decided.opened})
        rejected += decided.rejected
        for route in decided.admitted:
            routes[route.id] = replace(route, start_s=now_s)
            if (stay_s := duration_s[route.id]) is not None and stay_s < math.inf:
                heapq.heappush(endings, (now_s + stay_s, route.id, 0))
        for route in decided.moved:
            moves = (
                *routes[route.id].moves,
                Move(now_s, route.instances, route.path, route.delay_ms, route.priorities),
            )
            routes[route.id] = replace(routes[route.id], moves=moves)
            heapq.heappush(endings, (now_s + HANDOVER_S, route.id, len(moves)))
    end_until(math.inf)
    return tuple(instances.values())


def _slots(flows: Sequence[Flow], slot_s: float) -> Iterator[tuple[float, list[Flow]]]:
    """Each time at which something is decided, with the flows that wait for it."""

    def decision_s(flow: Flow) -> float:
        arrival_s = flow.arrival_s or 0.0
        # Rounding keeps an arrival on a slot's very end from waiting for the next.
        return math.ceil(round(arrival_s / slot_s, 9)) * slot_s if slot_s > 1e-9 else arrival_s

    for now_s, waiting in groupby(sorted(flows, key=lambda flow: flow.arrival_s or 0.0), decision_s):
        arrivals = list(waiting)
        yield max(now_s, arrivals[-1].arrival_s or 0.0), arrivals
