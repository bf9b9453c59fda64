"""Replays an online scenario: flows arrive, send for their duration and leave, and instances come and go with them."""

import gc
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from cluspr.model import Flow, Instance, Plan
from emulation.emulator import Emulator
from emulation.measure.replay_plan import Logbook
from emulation.measure.traffic import Booking, Traffic, chosen_sender, reserve_sample
from emulation.system.scheduling import favour

_TICK_S = 0.03
# Each change of rules costs Open vSwitch a turn over all switches, so flows leave in batches.
_DEPARTURES_EVERY_S = 0.4
_SHORTEST_SENDING_S = 0.2
_SAMPLE_FLOWS = 50
_NOTABLE_LAG_S = 1


class Replay:
    """One second of the scenario takes `time_scale` real seconds. `limit_s` ends the replay early."""

    def __init__(
        self, emulator: Emulator, time_scale: float, limit_s: float | None = None, sender: str = "auto", seed: int = 0
    ) -> None:
        self._emulator, self._time_scale, self._limit_s = emulator, time_scale, limit_s
        scenario = emulator.scenario
        self._flows = {flow.id: flow for flow in scenario.flows}
        self._waiting = deque(sorted(scenario.flows, key=lambda flow: flow.arrival_s or 0))
        self._sender = chosen_sender(sender, len(scenario.flows), replay=True)
        self._traffic = Traffic(emulator, scenario.flows, self._sender, scenario.events, seed, pace=time_scale)
        self._logbook = Logbook(scenario)
        self._submitted: list[Future[dict[str, dict[str, Any]]]] = []
        self._staying: dict[str, float] = {}  # when each may leave
        self._instances: dict[str, Instance] = {}
        self._news: Future[dict[str, Any]] | None = None  # the controller's events, while they are on their way
        self._longest_lag_s = self._next_departures_s = 0.0

    def run(self, algorithm: str, show: Callable[[str], None] = lambda _: None) -> tuple[Plan, Measurements]:
        emulator, removals = self._emulator, []
        # An arrival waits for these threads, which must not wait for Open vSwitch and the controller.
        for thread in threading.enumerate():
            favour(thread.native_id or 0)
        if self._sender == "builtin":
            reserve_sample(emulator, list(self._waiting), _SAMPLE_FLOWS)
        span_s = self._time_scale * max((flow.arrival_s or 0) + (flow.duration_s or 0) for flow in self._waiting)
        with self._traffic as traffic:
            # Requests wait for slots and instances, which must not hold up the other flows.
            requests = ThreadPoolExecutor(32)
            traffic.callback(requests.shutdown, wait=False, cancel_futures=True)
            traffic.open()
            gc.freeze()  # or else each full collection holds up the arrivals to go through every library's objects
            traffic.callback(gc.unfreeze)
            self._last_event, self._began = traffic.meter.last_event, time.time()
            traffic.begin(self._began, min(span_s, self._limit_s or span_s))
            while self._waiting or self._submitted or self._staying:
                if arrivals := self._arrivals():
                    self._submitted.append(requests.submit(emulator.add_flows, arrivals))
                if leaving := self._take_decisions() + self._departures(requests):
                    removals.append(requests.submit(emulator.client.remove_flows, leaving))
                show(
                    f"Replaying: {self._now_s() / self._time_scale:.0f} s of the scenario, {len(self._staying)} flows "
                    f"on {len(emulator.instances.running())} instances, {len(self._waiting)} still to come"
                )
                time.sleep(_TICK_S)
            for removal in removals:
                removal.result()
            self._take_events(emulator.client.events(after=self._last_event))
            measurements = traffic.measurements(round(self._now_s(), 1))
        lag_s, notes = round(self._longest_lag_s, 3), measurements.notes
        if lag_s > _NOTABLE_LAG_S:
            notes += (f"Flows started up to {lag_s:.1f} s after they were due. A larger --time-scale gives more time.",)
        measurements = replace(measurements, time_scale=self._time_scale, longest_lag_s=lag_s, notes=notes)
        return self._logbook.plan(algorithm), measurements

    def _now_s(self) -> float:
        return time.time() - self._began

    def _arrivals(self) -> list[Flow]:
        now_s, arrivals = self._now_s(), []
        while self._waiting and (self._waiting[0].arrival_s or 0) * self._time_scale <= now_s:
            arrivals.append(self._waiting.popleft())
        if self._limit_s is not None and now_s >= self._limit_s:
            while self._waiting:
                self._logbook.reject(self._waiting.popleft().id, "the run ended before it arrived")
        return arrivals

    def _take_decisions(self) -> list[str]:
        """Start the flows that have been admitted, and return those that have not."""
        refused, bookings = [], []
        for request in [request for request in self._submitted if request.done()]:
            self._submitted.remove(request)
            for flow_id, decision in request.result().items():
                if decision["state"] == "active":
                    bookings.append(self._admit(self._flows[flow_id], decision))
                else:
                    self._logbook.reject(flow_id, decision["reason"])
                    refused.append(flow_id)
        if bookings:
            self._traffic.prepare(bookings)
            due_s = self._time_scale * min(booking.flow.arrival_s or 0 for booking in bookings)
            self._longest_lag_s = max(self._longest_lag_s, self._traffic.start() - self._began - due_s)
        return refused

    def _admit(self, flow: Flow, decision: dict[str, Any]) -> Booking:
        now_s = self._now_s()
        self._logbook.start(flow.id, now_s / self._time_scale, decision, map(self._instance, decision["instances"]))
        stay_s = (flow.duration_s or 0) * self._time_scale
        if self._limit_s is not None:
            stay_s = min(stay_s, self._limit_s - now_s)
        self._staying[flow.id] = now_s + stay_s
        # Its last packet should be through when it leaves, or it would hold its instances for longer than it booked.
        path_delay_s = decision["delay_ms"] / 1000 * self._emulator.datapath.dilation
        return Booking(flow, decision, max(stay_s - path_delay_s, _SHORTEST_SENDING_S))

    def _instance(self, name: str) -> Instance:
        self._instances |= {each.instance.id: each.instance for each in self._emulator.instances.running()}
        if name not in self._instances:
            self._instances |= {each.instance.id: each.instance for each in self._emulator.instances.with_stats()}
        if name not in self._instances:
            raise ClusprError(f"the controller routed a flow through {name}, which never ran")
        return self._instances[name]

    def _departures(self, requests: ThreadPoolExecutor) -> list[str]:
        """A flow's moves must be known before it is summed up. Arrivals do not wait for the controller to tell."""
        now_s = self._now_s()
        if self._news is None and now_s >= self._next_departures_s:
            self._next_departures_s = now_s + _DEPARTURES_EVERY_S
            self._news = requests.submit(self._emulator.client.events, after=self._last_event)
        if self._news is None or not self._news.done():
            return []
        self._take_events(self._news.result())
        self._news = None
        self._traffic.finished()
        leaving = [
            name for name, due_s in self._staying.items() if due_s <= now_s and name not in self._traffic.sending
        ]
        for name in leaving:
            del self._staying[name]
        return leaving

    def _take_events(self, answer: dict[str, Any]) -> None:
        for event in answer["events"]:
            self._last_event, at_s = event["number"], (event["time"] - self._began) / self._time_scale
            for route in event.get("routes", ()):
                self._logbook.reroute(at_s, route)
                self._traffic.reroute(route["id"], event["time"], route["delay_ms"])
            for flow_id in event["flows"] if event["kind"] == "flows_unserved" else ():
                self._logbook.lose_route(flow_id, at_s)
