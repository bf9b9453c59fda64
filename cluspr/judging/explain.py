"""Says what a plan does with one flow, and why."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from cluspr.algorithms.common.least_cost import shortest_route
from cluspr.errors import InputError, unknown
from cluspr.judging.check import check
from cluspr.judging.waiting import waits_at
from cluspr.model import TOLERANCE, Flow, Instance, Move, Plan, Route, Scenario, chain_delay_ms, route_delay_ms
from cluspr.network import Network
from cluspr.queueing import RUN_S, Place

# Links where a packet waits less are not worth a line.
_NOTABLE_MS = 0.01
_NEVER_SETTLES = 0.99  # of a capacity


def explain(scenario: Scenario, plan: Plan, flow_id: str) -> str:
    """The flow's route and delay, after each move too, where it waits, and why it was rejected or is late.

    Raises InputError if there is no such flow, or the plan is not valid for the scenario.
    """
    if faults := check(scenario, plan):
        raise InputError(f"the plan is not valid for this scenario: {faults[0]}")
    flows = {flow.id: flow for flow in scenario.flows}
    if flow_id not in flows:
        raise InputError(unknown("flow", flow_id, flows))
    flow, case = flows[flow_id], _Case(scenario, plan, flows[flow_id])
    bound = f"at most {flow.max_delay_ms:g} ms" if flow.max_delay_ms < math.inf else "no delay bound"
    lines = [
        f"Flow {flow.id}: {flow.src} to {flow.dst}, {flow.rate_mbps:g} Mbit/s, {bound}" + ", strict" * flow.strict,
        f"Chain: {', '.join(flow.chain) or 'empty'}",
    ]
    route = next((route for route in plan.flows if route.id == flow_id), None)
    if route is None:
        reason = next((rejection.reason for rejection in plan.rejected if rejection.id == flow_id), "")
        return "\n".join([*lines, f"Rejected: {reason or 'the plan gives no reason'}"])
    if route.start_s is not None and flow.arrival_s is not None:
        lines.append(f"Arrives at {flow.arrival_s:g} s and starts at {route.start_s:g} s")
    periods = route.periods(flow.duration_s)
    for way, start_s, stop_s in periods:
        lines += ["Route:" if way is route else f"Moves at {start_s:g} s to:", *case.itinerary(way)]
        lines += case.waiting(way, (start_s + stop_s) / 2 if stop_s < math.inf else start_s)
        lines.append(
            f"Delay: {way.delay_ms:g} ms, of which {case.nf_ms:g} ms in NFs and "
            f"{max(round(way.delay_ms - case.nf_ms - case.shortest_ms, 6), 0):g} ms beyond the shortest path"
        )
        if flow.is_met_by(way.delay_ms):
            lines.append("In time." if flow.max_delay_ms < math.inf else "Admitted.")
        else:
            lines.append(f"Late by {way.delay_ms - flow.max_delay_ms:g} ms: {case.why_late(start_s)}.")
    if route.moves and flow.duration_s and max(flow.max_delay_ms, flow.duration_s) < math.inf:
        in_time_s = sum(stop_s - start_s for way, start_s, stop_s in periods if flow.is_met_by(way.delay_ms))
        lines.append(f"In time for {in_time_s:g} s of its {flow.duration_s:g} s.")
    return "\n".join(lines)


class _Case:
    def __init__(self, scenario: Scenario, plan: Plan, flow: Flow) -> None:
        self.scenario, self.plan, self.flow = scenario, plan, flow
        self.network = Network(scenario.nodes, scenario.links)
        self.kinds = {kind.name: kind for kind in scenario.nf_types}
        self.nf_ms = chain_delay_ms(flow.chain, self.kinds)
        self.shortest_ms = self._least_ms(flow.src, flow.dst)

    def itinerary(self, route: Route | Move) -> list[str]:
        instances = {instance.id: instance for instance in self.plan.instances}
        waiting = [instances[name] for name in route.instances]
        steps = []  # the nodes and the NFs passed so far, and what was passed last
        for crossed, node in enumerate(route.path, start=1):
            steps.append((crossed, len(route.instances) - len(waiting), node))
            while waiting and waiting[0].node == node:
                instance = waiting.pop(0)
                steps.append((crossed, len(route.instances) - len(waiting), f"  through {instance.id}"))
        chain, link_ms = self.flow.chain, self.network.link_delay_ms
        return [
            f"  {route_delay_ms(route.path[:crossed], chain[:served], link_ms, self.kinds):8g} ms  {what}"
            for crossed, served, what in steps
        ]

    def waiting(self, way: Route | Move, time_s: float) -> list[str]:
        wait = waits_at(self.scenario, self.plan, self.network, time_s).get(self.flow.id)
        if wait is None or not (wait.mean_ms >= _NOTABLE_MS or way.instances):
            return []
        lines = [f"Waiting in queues{f' at {time_s:g} s' * self.scenario.online}, if packets come at random (Poisson):"]
        lines += [
            self._place_line(place)
            for place in wait.places
            if isinstance(place.at, str) or place.mean_ms >= _NOTABLE_MS
        ]
        if any(place.load > _NEVER_SETTLES for place in wait.places):
            lines.append(f"  These hold for {RUN_S:g} s of traffic. A queue that is this full grows for longer.")
        for what, wait_ms in (("on average", wait.mean_ms), ("for 99% of its packets", wait.p99_ms)):
            delay_ms = way.delay_ms + wait_ms
            verdict = (
                "in time" if self.flow.is_met_by(delay_ms) else f"late by {delay_ms - self.flow.max_delay_ms:.2f} ms"
            )
            lines.append(
                f"  With waiting, {what}: {delay_ms:.2f} ms" + f", {verdict}" * (self.flow.max_delay_ms < math.inf)
            )
        return lines

    def _place_line(self, place: Place) -> str:
        mean = f"{place.mean_ms:8.2f} ms"
        if isinstance(place.at, str):
            return f"  {mean}  at {place.at}, {place.load:.1%} full, with priority {place.priority}"
        return f"  {mean}  on the link {' - '.join(place.at)}, {place.load:.1%} full"

    def why_late(self, now_s: float) -> str:
        """The first of these that fails: the network, its hosts, the placement, and room of each kind."""
        flow = self.flow
        if not flow.is_met_by(least_ms := self.shortest_ms + self.nf_ms):
            return f"no plan can meet its bound, since the shortest path and the NFs take {least_ms:g} ms"
        delay_ms, _ = self._best(self._hosts)
        if not flow.is_met_by(delay_ms):
            return f"no plan can meet its bound, since the best route through nodes that can host takes {delay_ms:g} ms"
        running = [one for one in self.plan.instances if _runs_at(one, now_s)]
        delay_ms, _ = self._best(lambda name: [one.node for one in running if one.type == name])
        if not flow.is_met_by(delay_ms):
            near = {one.type for one in running if flow.is_met_by(self._via_ms(one.node))}
            far = [name for name in dict.fromkeys(flow.chain) if name not in near]
            cause = f"no {' or '.join(far)} instance is near enough" if far else "its instances are too far apart"
            return f"{cause}, and the best route through running instances takes {delay_ms:g} ms"
        on_instance, on_link = self._others_mbps(now_s)
        roomy = [
            one for one in running if on_instance[one.id] + flow.rate_mbps <= self.kinds[one.type].rate_mbps + TOLERANCE
        ]
        free_ms, stops = self._best(lambda name: [one.node for one in roomy if one.type == name])
        if not flow.is_met_by(free_ms):
            return f"a route of {delay_ms:g} ms exists, but other flows fill an instance on every route that is in time"
        spare_cores = {node.id: node.cores for node in self.scenario.nodes}
        for one in running:
            spare_cores[one.node] -= self.kinds[one.type].holds(on_instance[one.id])["cores"]
        for name, node in zip(flow.chain, stops, strict=True):
            spare_cores[node] -= self.kinds[name].cores_per_mbps * flow.rate_mbps
            if spare_cores[node] < -TOLERANCE:
                return f"a route of {free_ms:g} ms exists, but {node} has no cores left for its load"
        crossings = Counter(self._links(self.network.walk([flow.src, *stops, flow.dst])))
        for (a, b), times in crossings.items():
            if on_link[a, b] + times * flow.rate_mbps > self.network.neighbours[a][b].capacity_mbps + TOLERANCE:
                return f"a route of {free_ms:g} ms exists, but the link from {a} to {b} has no room for it"
        way = f"through {', '.join(dict.fromkeys(stops))}" if stops else "on the shortest path"
        return f"{self.plan.algorithm} passed over a route of {free_ms:g} ms {way}"

    def _hosts(self, name: str) -> list[str]:
        return [self.network.nodes[node].id for node in self.network.hosts_for(self.kinds[name], self.flow.rate_mbps)]

    def _least_ms(self, src: str, dst: str) -> float:
        return float(self.network.least_delay_ms[self.network.index[src], self.network.index[dst]])

    def _via_ms(self, node: str) -> float:
        return self._least_ms(self.flow.src, node) + self._least_ms(node, self.flow.dst) + self.nf_ms

    def _links(self, path: Sequence[str]) -> list[tuple[str, str]]:
        """The capacities that a path uses. Both directions of a shared link have one name."""
        links = (self.network.neighbours[a][b] for a, b in pairwise(path))
        return [(link.a, link.b) if link.shared else hop for link, hop in zip(links, pairwise(path), strict=True)]

    def _best(self, nodes_for: Callable[[str], list[str]]) -> tuple[float, list[str]]:
        """The least delay, NFs included, with each stage on one of its nodes; and those nodes."""
        network, flow = self.network, self.flow
        stages = [np.unique([network.index[node] for node in nodes_for(name)]) for name in flow.chain]
        if not stages:
            return self.shortest_ms, []
        src, dst = network.index[flow.src], network.index[flow.dst]
        nodes = shortest_route(network.least_delay_ms, src, dst, stages) if all(map(len, stages)) else None
        if nodes is None:
            return math.inf, []
        delay_ms = float(network.least_delay_ms[[src, *nodes], [*nodes, dst]].sum())
        return delay_ms + self.nf_ms, [network.nodes[node].id for node in nodes]

    def _others_mbps(self, now_s: float) -> tuple[dict[str, float], dict[tuple[str, str], float]]:
        """What the other flows put on each instance and link at this time."""
        flows = {flow.id: flow for flow in self.scenario.flows}
        on_instance = {instance.id: 0.0 for instance in self.plan.instances}
        on_link = dict.fromkeys(self.network.arcs, 0.0)
        for route in self.plan.flows:
            other, start_s = flows[route.id], route.start_s or 0.0
            if other is not self.flow and start_s <= now_s < start_s + (other.duration_s or math.inf):
                way = route.at(now_s)
                for name in way.instances:
                    on_instance[name] += other.rate_mbps
                for hop in self._links(way.path):
                    on_link[hop] += other.rate_mbps
        return on_instance, on_link


def _runs_at(instance: Instance, now_s: float) -> bool:
    return (instance.start_s or 0) <= now_s + 1e-6 and (instance.stop_s is None or now_s < instance.stop_s)
