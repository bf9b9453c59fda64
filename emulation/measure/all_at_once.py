"""Measures flows that are all there at once, and turns iperf's results into Measurements."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cluspr.errors import ClusprError
from cluspr.formats import plan_from_json
from cluspr.measurements import FlowMeasurement, Measurements
from cluspr.model import Flow, Plan
from emulation.emulator import Emulator
from emulation.measure.fidelity import Meter, ProcessorUse, judge, witnesses
from emulation.measure.iperf import Result, sending


@dataclass(frozen=True, slots=True)
class Outcome:
    """`decision` is the flow as the controller's API gave it."""

    decision: Mapping[str, Any]
    result: Result
    expected_packets: float


def deploy(emulator: Emulator, flows: Sequence[Flow], plan: Plan | None = None) -> Plan:
    """Have the controller serve the flows, by its own algorithm or by a given plan. Returns the plan in force."""
    if plan is not None:
        admitted = {route.id for route in plan.flows}
        decisions = emulator.add_flows(
            [flow for flow in flows if flow.id in admitted], Plan(plan.algorithm, plan.instances, plan.flows)
        )
    else:
        decisions = emulator.add_flows(flows)
    for decision in decisions.values():
        if decision["state"] != "active" and (plan is not None or decision["state"] != "rejected"):
            raise ClusprError(f"the controller could not set up flow {decision['id']}: {decision['reason']}")
    return plan or plan_from_json(emulator.client.plan())


def measure(
    emulator: Emulator, flows: Sequence[Flow], duration_s: float, announce: Callable[[str], None] = lambda _: None
) -> Measurements:
    """Send on those of the flows that are active, all at once."""
    decisions = {flow["id"]: flow for flow in emulator.client.flows()["flows"] if flow["state"] == "active"}
    active = [flow for flow in flows if flow.id in decisions]
    announce(f"Starting iperf for {len(active)} flows")
    streams = [emulator.stream(flow) for flow in active]
    meter = Meter(emulator)
    with sending(streams, duration_s) as results:
        total_mbps = sum(flow.rate_mbps for flow in active) * emulator.datapath.rate_scale
        announce(f"Sending {total_mbps:.1f} Mbit/s for {duration_s:g} s")
        meter.restart_cpu_clock()
        time.sleep(duration_s if streams else 0)
        processors = meter.processor_use()
    outcomes = [
        Outcome(decisions[flow.id], result, duration_s // stream.interval_s)
        for flow, stream, result in zip(active, streams, results, strict=True)
    ]
    publish(emulator, outcomes)
    return assemble(emulator, outcomes, meter, duration_s, processors)


def publish(emulator: Emulator, outcomes: Sequence[Outcome]) -> None:
    """Show measured delays on the controller's live page."""
    emulator.client.report_measurements(
        {"id": outcome.decision["id"], "measured_delay_ms": outcome.result.delay_ms} for outcome in outcomes
    )


def assemble(
    emulator: Emulator, outcomes: Sequence[Outcome], meter: Meter, duration_s: float, processors: ProcessorUse | None
) -> Measurements:
    emulator.check_alive()
    seen_by = witnesses(emulator.instances.with_stats())
    flows = tuple(
        FlowMeasurement(
            outcome.decision["id"],
            outcome.decision["delay_ms"],
            None if outcome.result.delay_ms is None else round(outcome.result.delay_ms, 3),
            outcome.result.sent,
            outcome.result.lost,
            seen_by.get(outcome.decision["number"], ()),
        )
        for outcome in outcomes
    )
    lateness = meter.lateness()
    losses = meter.losses(sum(flow.lost for flow in flows))
    expected_packets = sum(outcome.expected_packets for outcome in outcomes)
    return Measurements(
        emulator.datapath.name,
        emulator.datapath.rate_scale,
        flows,
        duration_s=duration_s,
        fidelity=judge(flows, losses, lateness, expected_packets, processors),
        losses=losses,
        notes=(*emulator.datapath.notes, *meter.failure_notes()),
    )
