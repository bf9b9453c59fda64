"""The plan that a replay followed, from the controller's record of each flow's routes. Times are the scenario's."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cluspr.judging.check import check
from cluspr.model import HANDOVER_S, Instance, Move, Plan, Rejection, Route, Scenario, directions_of, route_delay_ms


@dataclass(frozen=True, slots=True)
class _Booked:
    at_s: float
    instances: tuple[Instance, ...]
    path: tuple[str, ...]
    priorities: tuple[int, ...]

    @classmethod
    def of(cls, at_s: float, route: Mapping[str, Any], instances: Iterable[Instance]) -> "_Booked":
        priorities = route.get("priorities") or ()
        return cls(at_s, tuple(instances), tuple(route["path"]), tuple(priorities) if any(priorities) else ())


@dataclass
class _History:
    start_s: float | None = None
    routes: list[_Booked] = field(default_factory=list)
    outages_s: list[float] = field(default_factory=list)


class Logbook:
    """A flow starts, in the plan, when we learn that it is active, and it is removed only after its duration.

    It moves when the controller books the new route. So the controller held whatever the plan says is held.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._flows = scenario, {flow.id: flow for flow in scenario.flows}
        self._histories = {flow.id: _History() for flow in scenario.flows}
        self._rejected: dict[str, str] = {}
        self._links_ms = {ends: link.delay_ms for link in scenario.links for ends in directions_of(link)}
        self._nf_types = {kind.name: kind for kind in scenario.nf_types}

    def start(self, flow_id: str, at_s: float, route: Mapping[str, Any], instances: Iterable[Instance]) -> None:
        history = self._histories[flow_id]
        history.routes.insert(0, _Booked.of(-math.inf, route, instances))
        history.start_s = at_s

    def reroute(self, at_s: float, route: Mapping[str, Any]) -> None:
        """`route` is as in the controller's events."""
        if history := self._histories.get(route["id"]):
            instances = tuple(Instance(each["id"], each["type"], each["node"]) for each in route["instances"])
            history.routes.append(_Booked.of(at_s, route, instances))

    def lose_route(self, flow_id: str, at_s: float) -> None:
        if history := self._histories.get(flow_id):
            history.outages_s.append(at_s)

    def reject(self, flow_id: str, reason: str) -> None:
        if self._histories[flow_id].start_s is None:
            self._rejected.setdefault(flow_id, reason)

    def plan(self, algorithm: str) -> Plan:
        """A plan cannot say that a flow had no route for a while, nor that an instance died and left its cores at once.

        Where other flows took the room that this freed, the flows that it befell are listed as rejected.
        """
        started = {name: history for name, history in self._histories.items() if history.start_s is not None}
        unserved = {
            name: f"it ran from {history.start_s:.1f} s, and a failure left it no route at {history.outages_s[0]:.1f} s"
            for name, history in started.items()
            if history.outages_s
        }
        rerouted = {
            name: f"it ran from {history.start_s:.1f} s, and was repaired faster than a plan can record"
            for name, history in started.items()
            if len(history.routes) > 1
        }
        for left_out in {}, unserved, rerouted | unserved:
            plan = self._plan(algorithm, {name: each for name, each in started.items() if name not in left_out})
            plan = replace(plan, rejected=tuple(Rejection(*each) for each in (self._rejected | left_out).items()))
            if not (unserved or rerouted) or not check(self._scenario, plan):
                break
        return plan

    def _plan(self, algorithm: str, histories: Mapping[str, _History]) -> Plan:
        names: dict[Instance, str] = {}
        spans: dict[Instance, tuple[float, float]] = {}
        routes = []
        for flow_id, history in histories.items():
            start_s = history.start_s or 0
            end_s = start_s + (self._flows[flow_id].duration_s or 0)
            booked = _within(history.routes, start_s, end_s)
            stops_s = [min(each.at_s + HANDOVER_S, end_s) for each in booked[1:]]
            moves = []
            for each, stop_s in zip(booked, [*stops_s, end_s], strict=True):
                for instance in each.instances:
                    if instance not in names:  # an id may be used again, elsewhere
                        taken = instance.id in names.values()
                        names[instance] = f"{instance.id}@{instance.node}" if taken else instance.id
                    first_s, last_s = spans.get(instance, (each.at_s, stop_s))
                    spans[instance] = min(first_s, each.at_s), max(last_s, stop_s)
                delay_ms = self._delay_ms(flow_id, each.path)
                named = tuple(map(names.__getitem__, each.instances))
                moves.append(Move(each.at_s, named, each.path, delay_ms, priorities=each.priorities))
            first, *later = moves
            route = Route(flow_id, first.instances, first.path, first.delay_ms, start_s, tuple(later))
            routes.append(replace(route, priorities=first.priorities))
        instances = (Instance(names[each], each.type, each.node, *span) for each, span in spans.items())
        return Plan(algorithm, tuple(instances), tuple(routes))

    def _delay_ms(self, flow_id: str, path: tuple[str, ...]) -> float:
        """By the scenario's link delays, even where an event has changed them."""
        chain = self._flows[flow_id].chain
        return round(route_delay_ms(path, chain, lambda a, b: self._links_ms[a, b], self._nf_types), 9)


def _within(routes: list[_Booked], start_s: float, end_s: float) -> list[_Booked]:
    """The route in force at the start, and each later one that differs from the one before it."""
    by_time = {max(each.at_s, start_s): each for each in routes if each.at_s < end_s or each.at_s == -math.inf}
    kept: list[_Booked] = []
    for at_s, each in sorted(by_time.items()):
        if not kept or replace(each, at_s=kept[-1].at_s) != kept[-1]:
            kept.append(replace(each, at_s=at_s))
    return kept
