"""A run's scenario, plan and measurements, joined into what its report says."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from cluspr.measurements import LOSS_CAUSES, Measurements, bounds_held, bounds_predicted, summarise
from cluspr.model import Flow, Plan, Route, Scenario

_CAUSE_TITLES = {
    "link_queue": "A link's queue was full",
    "link_down": "A link was down",
    "link_loss": "A link was set to lose packets",
    "nf_queue": "An NF's queue was full",
    "nf_verdict": "An NF denied the packet",
    "no_rule": "No rule matched",
    "killed": "An instance or a switch was killed",
    "emulator": "The emulator fell behind",
    "unexplained": "Unexplained",
}

# When something starts and stops. None is "from the beginning" and "to the end".
_Span = tuple[float | None, float | None]


class Findings:
    def __init__(self, name: str, scenario: Scenario, plan: Plan, measurements: Measurements) -> None:
        self.name, self.scenario, self.plan, self.measurements = name, scenario, plan, measurements
        self.summary = summarise(measurements.flows)
        self.flows = {flow.id: flow for flow in scenario.flows}
        self.routes = {route.id: route for route in plan.flows if route.id in self.flows}
        self.reasons = {rejection.id: rejection.reason for rejection in plan.rejected}
        self.measured = {flow.id: flow for flow in measurements.flows}
        self.delays_ms = {
            flow.id: flow.measured_delay_ms for flow in measurements.flows if flow.measured_delay_ms is not None
        }
        # A flow that moves counts for the share of its life that it spends within its bound.
        self.met = round(sum(map(self._share_met, self.routes.values())))
        self.met_as_measured, self.met_by_99_percent = bounds_held(scenario.flows, measurements.flows)
        self.met_as_predicted, _ = bounds_predicted(scenario.flows, measurements.flows)
        self.moves = sum(len(route.moves) for route in self.routes.values())
        self.tcp_flows = [flow for flow in measurements.flows if flow.tcp]
        self.checked_flows = [flow for flow in measurements.flows if flow.iperf_delay_ms and flow.measured_delay_ms]

        flow_spans = [self._span(route) for route in self.routes.values()]
        instance_spans = [(instance.start_s, instance.stop_s) for instance in plan.instances]
        # Empty for an offline plan.
        moments_s = {time for span in flow_spans + instance_spans for time in span if time is not None}
        self.moments_s = sorted(moments_s | {move.at_s for route in self.routes.values() for move in route.moves})
        self.flow_counts = _counts_at(self.moments_s, flow_spans)
        self.instance_counts = _counts_at(self.moments_s, instance_spans)
        self.most_instances = max(self.instance_counts, default=len(plan.instances))

    def delay_percentile_ms(self, percent: float, among: Collection[str] | None = None) -> float | None:
        delays = [delay_ms for name, delay_ms in self.delays_ms.items() if among is None or name in among]
        return float(np.percentile(delays, percent)) if delays else None

    def measured_beside(self, expected: str) -> list[tuple[float, float]]:
        """Each flow's "planned" or "predicted" delay, and its measured one."""
        pairs = ((getattr(self.measured[name], f"{expected}_delay_ms"), ms) for name, ms in self.delays_ms.items())
        return [pair for pair in pairs if pair[0] is not None]

    def packet_delays(self) -> list[tuple[str, int, list[float]]]:
        """For each kind of traffic: its flows, and their medians of three percentiles above plan and of jitter."""
        by_kind = defaultdict(list)
        for flow in self.measured.values():
            if spread := flow.spread:
                above_ms = [each - flow.planned_delay_ms for each in (spread.p50_ms, spread.p95_ms, spread.p99_ms)]
                by_kind[flow.traffic].append([*above_ms, spread.jitter_ms])
        return [(kind, len(rows), np.median(rows, axis=0).tolist()) for kind, rows in by_kind.items()]

    def losses(self) -> list[tuple[str, int]]:
        """Packets by cause, zeros included. Empty if the run attributed none."""
        counted = self.measurements.losses
        causes = dict.fromkeys([*LOSS_CAUSES, *counted]) if counted else {}
        return [(_CAUSE_TITLES.get(cause, cause), counted.get(cause, 0)) for cause in causes]

    def oddities(self) -> list[tuple[str, str]]:
        """Flows that sent traffic, and gave no delay or were not seen by the planned instances in order."""
        found = []
        for name, flow in self.measured.items():
            if flow.tcp and not flow.tcp.goodput_mbps:
                found.append((name, "No data arrived."))
            elif not flow.tcp and flow.measured_delay_ms is None:
                found.append((name, f"No delay was measured; {flow.lost:,} of {flow.sent:,} packets were lost."))
            if (route := self.routes.get(name)) and not _saw_its_chain(flow.seen_by, route, self.measurements):
                found.append(
                    (name, f"Seen by {_listed(flow.seen_by)}, but planned through {_listed(route.instances)}.")
                )
        return found

    def for_explorer(self) -> dict[str, Any]:
        """Instances and flows in the shape that the controller's API gives them, so that one script draws both."""
        rates_mbps = {kind.name: kind.rate_mbps for kind in self.scenario.nf_types}
        instances = [
            {"id": each.id, "type": each.type, "node": each.node, "rate_mbps": rates_mbps[each.type]}
            | {"start_s": each.start_s, "stop_s": each.stop_s}
            for each in self.plan.instances
        ]
        return {
            "instances": instances,
            "flows": [self._describe(flow) for flow in self.scenario.flows],
            "moments_s": self.moments_s,
            "busiest_s": self.moments_s[np.argmax(self.flow_counts)] if self.moments_s else None,
        }

    def _share_met(self, route: Route) -> float:
        flow = self.flows[route.id]
        if not (route.moves and flow.duration_s):
            return flow.is_met_by(route.delay_ms)
        periods = route.periods(flow.duration_s)
        return (
            sum(stop_s - start_s for way, start_s, stop_s in periods if flow.is_met_by(way.delay_ms)) / flow.duration_s
        )

    def _span(self, route: Route) -> _Span:
        duration_s = self.flows[route.id].duration_s
        if route.start_s is None or duration_s is None or math.isinf(duration_s):
            return route.start_s, None
        return route.start_s, route.start_s + duration_s

    def _describe(self, flow: Flow) -> dict[str, Any]:
        row: dict[str, Any] = {name: getattr(flow, name) for name in ("id", "src", "dst", "chain", "rate_mbps")}
        if math.isfinite(flow.max_delay_ms):
            row["max_delay_ms"] = flow.max_delay_ms
        if flow.strict:
            row["strict"] = True
        if (route := self.routes.get(flow.id)) is None:
            return row | {
                "state": "rejected" if flow.id in self.reasons else "pending",
                "reason": self.reasons.get(flow.id),
            }
        row |= {"state": "active", "met": bool(flow.is_met_by(route.delay_ms))}
        row |= {name: getattr(route, name) for name in ("instances", "path", "delay_ms")}
        if route.priorities:
            row["priorities"] = route.priorities
        row["start_s"], row["stop_s"] = self._span(route)
        if route.moves:
            row["moves"] = [asdict(move) | {"met": bool(flow.is_met_by(move.delay_ms))} for move in route.moves]
        if measured := self.measured.get(flow.id):
            row["mean_planned_ms"] = measured.planned_delay_ms
            if measured.predicted_delay_ms is not None:
                row["predicted_delay_ms"] = measured.predicted_delay_ms
            if measured.spread:
                row |= {"p99_ms": measured.spread.p99_ms, "jitter_ms": measured.spread.jitter_ms}
            if measured.tcp:
                return row | {"goodput_mbps": measured.tcp.goodput_mbps, "seen_by": measured.seen_by}
            row |= {name: getattr(measured, name) for name in ("measured_delay_ms", "sent", "lost", "seen_by")}
        return row


def common_flows(runs: Sequence[Findings]) -> set[str]:
    """The flows that every run measured. Algorithms reject different flows, so only these compare like with like."""
    return set.intersection(*(set(run.delays_ms) for run in runs))


def _counts_at(moments_s: Sequence[float], spans: Sequence[_Span]) -> list[int]:
    starts = sorted(-math.inf if start is None else start for start, _ in spans)
    stops = sorted(stop for _, stop in spans if stop is not None)
    return [bisect_right(starts, moment) - bisect_right(stops, moment) for moment in moments_s]


def _saw_its_chain(seen_by: Sequence[str], route: Route, measurements: Measurements) -> bool:
    """A flow that moves may send nothing on some route, but must pass all of one, and no other instance.

    A plan without times cannot show a repair, so after an event other instances may follow the planned ones.
    """
    if not route.moves:
        repairable = measurements.events and route.start_s is None
        return tuple(seen_by[: len(route.instances)] if repairable else seen_by) == tuple(route.instances)
    chains = [set(route.instances), *(set(move.instances) for move in route.moves)]
    return set(seen_by) <= set.union(*chains) and any(chain <= set(seen_by) for chain in chains)


def _listed(instances: Sequence[str]) -> str:
    return " → ".join(instances) or "no instance"
