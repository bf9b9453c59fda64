"""Measures flows that are all there at once."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from cluspr.model import Flow, Plan, Scenario
from emulation.emulator import Emulator
from emulation.measure.judging.changed_links import ChangedLinks
from emulation.measure.running.recording import Recording, Result
from emulation.measure.running.traffic import Booking, Traffic, chosen_sender, reserve_sample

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
    return plan or emulator.plan()


class AllAtOnce(Recording):
    """Sends on those of the scenario's flows that are active, for `duration_s` of the wall clock, amid its events."""

    def __init__(
        self,
        emulator: Emulator,
        scenario: Scenario,
        plan: Plan,
        duration_s: float,
        sender: str,
        seed: int,
        announce: Callable[[str], None],
        notes: tuple[str, ...] = (),
        among: Callable[[Flow], bool] = lambda _: True,
    ) -> None:
        links = ChangedLinks(scenario, dict(emulator.datapath.shapes))
        views = {view["id"]: view for view in emulator.flows() if view["state"] == "active"}
        flows = [flow for flow in scenario.flows if flow.id in views and among(flow)]
        self._bookings = [Booking(flow, links.corrected(views[flow.id]), duration_s) for flow in flows]
        self._stated, self._duration_s, self._announce = links.stated(plan), duration_s, announce
        sender, clock = chosen_sender(sender, len(flows), replay=False), replace(emulator.clock, time_scale=None)
        traffic = Traffic(emulator, flows, sender, scenario.events, seed, clock)
        super().__init__(emulator, traffic, (*notes, *links.notes()))

    def _send(self) -> bool:
        traffic = self.traffic
        self._announce(f"Starting the senders of {len(traffic.flows)} flows")
        ready, began = traffic.prepare(self._bookings)
        traffic.begin(began, self._duration_s)
        traffic.start(began)
        if not self._wait(began):
            return False
        traffic.meter.restart_clocks()
        total_mbps = sum(flow.rate_mbps for flow in traffic.flows) * traffic.clock.rate_scale
        self._announce(f"Sending {total_mbps:.1f} Mbit/s for {self._duration_s:g} s")
        self.sending.set()
        return self._wait(began + self._duration_s if ready else 0)

    def _wait(self, until: float) -> bool:
        while (left_s := until - time.time()) > 0:
            if self._stopping.wait(min(left_s, _TICK_S)):
                return False
            self.traffic.finished()
        return True

    def _conclude(self, measurements: Measurements) -> Result:
        delays = [{"id": flow.id, "measured_delay_ms": flow.measured_delay_ms} for flow in measurements.flows]
        self._emulator.attempt(lambda: self._emulator.client.report_measurements(delays))  # for its live page
        return Result(*self._stated, measurements)
