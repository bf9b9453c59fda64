"""Checks anyone's plan against its scenario. It trusts nothing in the plan, and keeps its own books of capacity."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from cluspr.model import (
    HANDOVER_S,
    Flow,
    Instance,
    Move,
    Node,
    Plan,
    Route,
    Scenario,
    directions_of,
    priorities_fault,
    route_delay_ms,
)
from cluspr.validation import validate

# Plans come from files, whose numbers may have been rounded.
_SLACK = 1e-6
_DELAY_SLACK_MS = 1e-3
_UNITS = {"memory_gb": "GB"}


def check(scenario: Scenario, plan: Plan) -> list[str]:
    """Every way in which the plan breaks the scenario's rules. A valid plan has none.

    A late flow is no fault, unless it is strict.
    """
    validate(scenario)
    return list(_Audit(scenario, plan).faults())


class _Audit:
    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.plan = plan
        self.online = scenario.online
        self.nodes = {node.id: node for node in scenario.nodes}
        self.kinds = {kind.name: kind for kind in scenario.nf_types}
        self.flows = {flow.id: flow for flow in scenario.flows}
        self.links = {ends: link for link in scenario.links for ends in directions_of(link)}
        self.instances = {instance.id: instance for instance in plan.instances}
        # (time, change) for each resource, which is keyed by its name, its limit and its unit.
        self.changes: defaultdict[tuple[str, float, str], list[tuple[float, float]]] = defaultdict(list)

    def faults(self) -> Iterator[str]:
        yield from self._listing()
        for instance in self.instances.values():
            yield from (f"instance {instance.id}: {fault}" for fault in self._instance(instance))
        for route in self.plan.flows:
            if flow := self.flows.get(route.id):
                yield from (f"flow {flow.id}: {fault}" for fault in self._route(flow, route))
        for (resource, limit, unit), changes in self.changes.items():
            level, peak, peak_s = 0.0, 0.0, 0.0
            for time_s, change in sorted(changes):
                level += change
                if level > peak:
                    peak, peak_s = level, time_s
            if peak > limit + _SLACK:
                yield f"{resource}: uses {peak:.9g} of {limit:.9g} {_UNITS.get(unit, unit)}" + (
                    f" at {peak_s:g} s" if self.online else ""
                )

    def _listing(self) -> Iterator[str]:
        for name, times in Counter(instance.id for instance in self.plan.instances).items():
            if times > 1:
                yield f"instance {name}: is listed {times} times"
        listed = Counter([route.id for route in self.plan.flows] + [rejection.id for rejection in self.plan.rejected])
        for name, times in listed.items():
            if name not in self.flows:
                yield f"flow {name}: is not in the scenario"
            elif times > 1:
                yield f"flow {name}: is listed {times} times"
        yield from (f"flow {name}: is neither admitted nor rejected" for name in self.flows if name not in listed)

    def _instance(self, instance: Instance) -> Iterator[str]:
        node, kind = self.nodes.get(instance.node), self.kinds.get(instance.type)
        start_s, stop_s = _lifetime(instance)
        if node is None:
            yield f"its node {instance.node} is not in the scenario"
        elif kind is None:
            yield f"its type {instance.type} is not in the scenario"
        elif not start_s <= stop_s:
            yield f"stops at {stop_s:g} s, before it starts at {start_s:g} s"
        else:
            self._hold(node, kind.holds(), start_s, stop_s)

    def _route(self, flow: Flow, route: Route) -> Iterator[str]:
        if not self.online:
            if route.moves:
                yield "has moves, which need a scenario with arrival times"
            yield from self._period(flow, route, 0.0, math.inf, math.inf)
            return
        if route.start_s is None:
            yield "has no start_s, which a scenario with arrival times needs"
            return
        if not route.start_s + _SLACK >= (flow.arrival_s or 0):
            yield f"starts at {route.start_s:g} s, before it arrives at {flow.arrival_s:g} s"
        periods = route.periods(flow.duration_s)
        end_s = periods[-1][2]
        if route.moves and not all(start_s < stop_s for _, start_s, stop_s in periods):
            yield f"its moves are not in order between its start at {route.start_s:g} s and its end at {end_s:g} s"
            return
        for way, start_s, stop_s in periods:
            when = "" if way is route else f"after its move at {start_s:g} s, "
            needed_until_s = min(stop_s + HANDOVER_S, end_s)
            yield from (when + fault for fault in self._period(flow, way, start_s, stop_s, needed_until_s))

    def _period(
        self, flow: Flow, route: Route | Move, start_s: float, stop_s: float, needed_until_s: float
    ) -> Iterator[str]:
        if missing := [name for name in route.instances if name not in self.instances]:
            yield f"its instance {missing[0]} is not in the plan"
            return
        chain = [self.instances[name] for name in route.instances]
        if (types := [instance.type for instance in chain]) != list(flow.chain):
            yield f"passes [{', '.join(types)}], but its chain is [{', '.join(flow.chain)}]"
            return
        if fault := priorities_fault(route.priorities, route.instances):
            yield fault
        for instance in chain:
            born_s, gone_s = _lifetime(instance)
            if born_s > start_s + _SLACK or gone_s < stop_s - _SLACK:
                yield f"its instance {instance.id} does not run for as long as it does"
            elif gone_s < needed_until_s - _SLACK:
                yield f"its instance {instance.id} stops less than {HANDOVER_S:g} s after it moves away at {stop_s:g} s"
            kind = self.kinds[instance.type]
            self._use((f"instance {instance.id}", kind.rate_mbps, "Mbit/s"), flow.rate_mbps, start_s, stop_s)
            if kind.cores_per_mbps and (node := self.nodes.get(instance.node)):
                self._hold(node, kind.holds(flow.rate_mbps, instances=0), start_s, stop_s)
        if fault := self._walk_fault(flow, route.path, chain):
            yield fault
            return
        for a, b in pairwise(route.path):
            link = self.links[a, b]
            name = f"link {link.a} - {link.b}" if link.shared else f"link {a} -> {b}"
            self._use((name, link.capacity_mbps, "Mbit/s"), flow.rate_mbps, start_s, stop_s)
        delay_ms = route_delay_ms(route.path, flow.chain, lambda a, b: self.links[a, b].delay_ms, self.kinds)
        if not abs(delay_ms - route.delay_ms) <= _DELAY_SLACK_MS:
            yield f"states a delay of {route.delay_ms:.9g} ms, but takes {delay_ms:.9g} ms"
        if flow.strict and delay_ms > flow.max_delay_ms + _SLACK:
            yield f"takes {delay_ms:.9g} ms, but its bound of {flow.max_delay_ms:.9g} ms is strict"

    def _walk_fault(self, flow: Flow, path: Sequence[str], chain: Sequence[Instance]) -> str | None:
        if not path or (path[0], path[-1]) != (flow.src, flow.dst):
            return f"its path does not run from {flow.src} to {flow.dst}"
        for a, b in pairwise(path):
            if (a, b) not in self.links:
                return f"its path goes from {a} to {b}, which no link joins"
        position = 0
        for instance in chain:
            try:
                position = path.index(instance.node, position)
            except ValueError:
                return f"its path does not reach {instance.id} on {instance.node} in the chain's order"
        return None

    def _hold(self, node: Node, amounts: Mapping[str, float], start_s: float, stop_s: float) -> None:
        offered = node.offers()
        for name, amount in amounts.items():
            if amount:
                self._use((f"node {node.id}", offered.get(name, 0), name), amount, start_s, stop_s)

    def _use(self, resource: tuple[str, float, str], amount: float, start_s: float, stop_s: float) -> None:
        # What stops just as something else starts does not overlap with it.
        self.changes[resource] += ((start_s, amount), (stop_s - _SLACK, -amount))


def _lifetime(instance: Instance) -> tuple[float, float]:
    return instance.start_s or 0.0, math.inf if instance.stop_s is None else instance.stop_s
