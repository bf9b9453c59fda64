"""Replays an online scenario: flows arrive, send for their duration and leave, and instances come and go with them."""

import gc
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from cluspr.model import Flow, Instance
from emulation.emulator import Answer, Emulator
from emulation.measure.judging.changed_links import ChangedLinks
from emulation.measure.judging.replay_plan import Logbook
from emulation.measure.running.recording import Recording, Result
from emulation.measure.running.scaling import span_s
from emulation.measure.running.traffic import Booking, Traffic, chosen_sender, reserve_sample
from emulation.system.scheduling import favour

_TICK_S = 0.03
# Each change of rules costs Open vSwitch a turn over all switches, so flows leave in batches.
_DEPARTURES_EVERY_S = 0.4
_SHORTEST_SENDING_S = 0.2
_SAMPLE_FLOWS = 50
_NOTABLE_LAG_S = 1


class Replay(Recording):
    """At the time scale of the emulator's clock. It ends after `limit_s` of the wall clock at the latest."""

    def __init__(
        self,
        emulator: Emulator,
        algorithm: str,
        limit_s: float | None,
        sender: str,
        seed: int,
        show: Callable[[str], None],
        notes: tuple[str, ...] = (),
    ) -> None:
        links = ChangedLinks(emulator.scenario, dict(emulator.datapath.shapes))
        scenario = self._scenario = links.scenario
        self._algorithm, self._clock, self._limit_s, self._show = algorithm, emulator.clock, limit_s or math.inf, show
        self._flows = {flow.id: flow for flow in scenario.flows}
        self._waiting = deque(sorted(scenario.flows, key=lambda flow: flow.arrival_s or 0))
        self._logbook = Logbook(scenario)
        self._submitted: dict[Future[dict[str, dict[str, Any]]], list[Flow]] = {}
        self._removals: list[Future[Any]] = []
        self._staying: dict[str, float] = {}  # when each may leave
        self._instances: dict[str, Instance] = {}
        self._news: Future[dict[str, Any]] | None = None  # the controller's events, while they are on their way
        self._longest_lag_s = self._next_departures_s = 0.0
        # Requests wait for slots and instances, which must not hold up the other flows.
        self._requests, self._over = ThreadPoolExecutor(32), threading.Event()
        if (sender := chosen_sender(sender, len(scenario.flows), replay=True)) == "builtin":
            reserve_sample(emulator, list(self._waiting), _SAMPLE_FLOWS)
        traffic = Traffic(emulator, scenario.flows, sender, scenario.events, seed, self._clock)
        super().__init__(emulator, traffic, (*notes, *links.notes()))

    def _send(self) -> bool:
        emulator, traffic = self._emulator, self.traffic
        # An arrival waits for these threads, which must not wait for Open vSwitch and the controller.
        for thread in threading.enumerate():
            favour(thread.native_id or 0)
        gc.freeze()  # or else each full collection holds up the arrivals to go through every library's objects
        traffic.callback(gc.unfreeze)
        self._last_event, end_s = traffic.meter.last_event, self._clock.wall_time_s(span_s(self._scenario.flows))
        traffic.begin(time.time(), min(end_s, self._limit_s))
        self.sending.set()
        try:
            while (self._waiting or self._submitted or self._staying) and self._now_s() < self._limit_s:
                if arrivals := self._arrivals():
                    self._submitted[self._requests.submit(emulator.add_flows, arrivals, None, self._over)] = arrivals
                if leaving := self._take_decisions() + self._departures():
                    self._removals.append(self._ask(partial(emulator.client.remove_flows, leaving)))
                if self._now_s() > end_s and traffic.schedule.is_over and emulator.faults.controller_is_away:
                    break  # nothing will bring it back
                self._show(
                    f"Replaying: {self._clock.scenario_time_s(self._now_s()):.0f} s of the scenario, "
                    f"{len(self._staying)} flows on {len(emulator.instances.running())} instances, "
                    f"{len(self._waiting)} still to come"
                )
                if self._stopping.wait(_TICK_S):
                    return False
        finally:
            self._over.set()
            self._requests.shutdown(wait=False, cancel_futures=True)
        traffic.lasted(round(min(self._now_s(), self._limit_s), 1))
        self._hear_last_news()
        return True

    def _conclude(self, measurements: Measurements) -> Result:
        emulator = self._emulator
        for flow in self._waiting:
            self._logbook.reject(flow.id, "the run ended before it arrived")
        for flow in (flow for flows in self._submitted.values() for flow in flows):
            self._logbook.reject(flow.id, "the run ended before the controller had set it up")
        self._hear_last_news()
        emulator.attempt(
            lambda: emulator.client.remove_flows([view["id"] for view in emulator.flows() if view["id"] in self._flows])
        )
        lag_s, notes = round(self._longest_lag_s, 3), measurements.notes
        if lag_s > _NOTABLE_LAG_S:
            notes += (
                f"Flows started up to {lag_s:.1f} s after they were due, waiting for their slot or for the controller. "
                "A larger --time-scale gives the controller more time.",
            )
        measurements = replace(measurements, longest_lag_s=lag_s, notes=notes)
        return Result(self._scenario, self._logbook.plan(self._algorithm), measurements)

    def _now_s(self) -> float:
        return time.time() - self.traffic.began

    def _ask(self, call: Callable[[], Answer]) -> Future[Answer]:
        return self._requests.submit(self._emulator.insist, call, self._over)

    def _arrivals(self) -> list[Flow]:
        now_s, arrivals = self._clock.scenario_time_s(self._now_s()), []
        while self._waiting and (self._waiting[0].arrival_s or 0) <= now_s:
            arrivals.append(self._waiting.popleft())
        return arrivals

    def _take_decisions(self) -> list[str]:
        """Start the flows that have been admitted, and return those that have not."""
        refused, bookings = [], []
        for request in [request for request in self._submitted if request.done()]:
            for flow_id, decision in request.result().items():
                if decision["state"] == "active":
                    bookings.append(self._admit(self._flows[flow_id], decision))
                else:
                    self._logbook.reject(flow_id, decision["reason"])
                    refused.append(flow_id)
            del self._submitted[request]
        if bookings:
            self.traffic.prepare(bookings)
            due_s = self._clock.wall_time_s(min(booking.flow.arrival_s or 0 for booking in bookings))
            self._longest_lag_s = max(self._longest_lag_s, self.traffic.start() - self.traffic.began - due_s)
        return refused

    def _admit(self, flow: Flow, decision: dict[str, Any]) -> Booking:
        now_s, clock = self._now_s(), self._clock
        self._logbook.start(flow.id, clock.scenario_time_s(now_s), decision, map(self._instance, decision["instances"]))
        stay_s = min(clock.wall_time_s(flow.duration_s or 0), self._limit_s - now_s)
        self._staying[flow.id] = now_s + stay_s
        # Its last packet should be through when it leaves, or it would hold its instances for longer than it booked.
        return Booking(flow, decision, max(stay_s - clock.wall_delay(decision["delay_ms"] / 1000), _SHORTEST_SENDING_S))

    def _instance(self, name: str) -> Instance:
        self._instances |= {each.instance.id: each.instance for each in self._emulator.instances.running()}
        if name not in self._instances:
            self._instances |= {each.instance.id: each.instance for each in self._emulator.instances.with_stats()}
        if name not in self._instances:
            raise ClusprError(f"the controller routed a flow through {name}, which never ran")
        return self._instances[name]

    def _departures(self) -> list[str]:
        """A flow's moves must be known before it is summed up. Arrivals do not wait for the controller to tell."""
        now_s = self._now_s()
        if self._news is None and now_s >= self._next_departures_s:
            self._next_departures_s = now_s + _DEPARTURES_EVERY_S
            self._news = self._ask(partial(self._emulator.client.events, after=self._last_event))
        if self._news is None or not self._news.done():
            return []
        self._take_events(self._news.result())
        self._news = None
        # One that has failed for good ends the run.
        self._removals = [each for each in self._removals if not each.done() or each.result() is None]
        self.traffic.finished()
        leaving = [name for name, due_s in self._staying.items() if due_s <= now_s and name not in self.traffic.sending]
        for name in leaving:
            del self._staying[name]
        return leaving

    def _hear_last_news(self) -> None:
        """If the controller does not tell, the measurements have a note on that."""
        self._emulator.attempt(lambda: self._take_events(self._emulator.client.events(after=self._last_event)))

    def _take_events(self, answer: dict[str, Any]) -> None:
        for event in answer["events"]:
            self._last_event, at_s = event["number"], self._clock.scenario_time_s(event["time"] - self.traffic.began)
            for route in event.get("routes", ()):
                self._logbook.reroute(at_s, route)
                self.traffic.reroute(route["id"], event["time"], route["delay_ms"])
            for flow_id in event["flows"] if event["kind"] == "flows_unserved" else ():
                self._logbook.lose_route(flow_id, at_s)
