"""Measures flows that are all there at once."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from cluspr.errors import ClusprError, InputError
from cluspr.formats import plan_from_json
from cluspr.measurements import Measurements
from cluspr.model import Flow, Plan
from cluspr.traffic import Event
from emulation.emulator import Emulator
from emulation.measure.changed_links import corrected_ms, link_notes
from emulation.measure.traffic import Booking, Traffic, chosen_sender, reserve_sample

_TICK_S = 0.1


def deploy(emulator: Emulator, flows: Sequence[Flow], plan: Plan | None = None, sender: str = "auto") -> Plan:
    """Have the controller serve the flows, by its own algorithm or by a given plan. Returns the plan in force."""
    if plan is not None:
        admitted = {route.id for route in plan.flows}
        flows = [flow for flow in flows if flow.id in admitted]
    if chosen_sender(sender, len(flows), replay=False) == "builtin":
        reserve_sample(emulator, flows)
    for decision in emulator.add_flows(flows, plan and Plan(plan.algorithm, plan.instances, plan.flows)).values():
        if decision["state"] != "active" and (plan is not None or decision["state"] != "rejected"):
            raise ClusprError(f"the controller could not set up flow {decision['id']}: {decision['reason']}")
    return plan or plan_from_json(emulator.client.plan())


def measure(
    emulator: Emulator,
    flows: Sequence[Flow],
    duration_s: float,
    announce: Callable[[str], None] = lambda _: None,
    *,
    sender: str = "auto",
    events: Sequence[Event] = (),
    seed: int = 0,
) -> Measurements:
    """Send on those of the flows that are active, all at once, for `duration_s` of the wall clock."""
    if not 0 < duration_s < math.inf:
        raise InputError(f"the duration must be a number of seconds above zero, not {duration_s!r}")
    decisions = {flow["id"]: flow for flow in emulator.client.flows()["flows"] if flow["state"] == "active"}
    scenario, shapes = emulator.scenario, dict(emulator.datapath.shapes)
    for view in decisions.values():
        view["delay_ms"] = corrected_ms(view["delay_ms"], scenario, shapes, view["path"], view["chain"])
    active = [flow for flow in flows if flow.id in decisions]
    sender = chosen_sender(sender, len(active), replay=False)
    announce(f"Starting the senders of {len(active)} flows")
    with Traffic(emulator, active, sender, events, seed, pace=emulator.datapath.dilation) as traffic:
        traffic.open()
        ready, began = traffic.prepare([Booking(flow, decisions[flow.id], duration_s) for flow in active])
        traffic.begin(began, duration_s)
        traffic.start(began)
        _wait(traffic, began)
        total_mbps = sum(flow.rate_mbps for flow in active) * emulator.datapath.rate_scale
        announce(f"Sending {total_mbps:.1f} Mbit/s for {duration_s:g} s")
        traffic.meter.restart_clocks()
        _wait(traffic, began + duration_s if ready else 0)
        traffic.meter.stop_cpu_clock()
        traffic.stop_events()
        while traffic.sending:
            _wait(traffic, time.time() + _TICK_S)
        measurements = traffic.measurements(duration_s)
    # For the controller's live page.
    emulator.client.report_measurements(
        {"id": flow.id, "measured_delay_ms": flow.measured_delay_ms} for flow in measurements.flows
    )
    return replace(measurements, notes=(*measurements.notes, *link_notes(scenario, shapes)))


def _wait(traffic: Traffic, until: float) -> None:
    while (left_s := until - time.time()) > 0:
        time.sleep(min(left_s, _TICK_S))
        traffic.finished()
