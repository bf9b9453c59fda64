"""Replays an online scenario: flows arrive, send for their duration and leave, and instances come and go with them."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from cluspr.model import Flow, Instance, Plan, Rejection, Route
from emulation.emulator import Emulator
from emulation.measure.all_at_once import Outcome, assemble
from emulation.measure.fidelity import Meter
from emulation.measure.iperf import REPORT_WAIT_S, Stream
from emulation.system.containment import end_processes
from emulation.system.scheduling import processors_awake

_TICK_S = 0.05
_FEWEST_PACKETS = 3  # a flow too brief to send these stays a little longer
# On an overloaded machine, a receiver may wait long for its sender to be started.
_LONGEST_LAG_S, _NOTABLE_LAG_S = 600, 10


@dataclass
class _Stay:
    """An admitted flow. Nothing is to be done for it before `due`, and its step is over by `ends`."""

    decision: dict[str, Any]
    stream: Stream
    sending_s: float
    step: str = "listening"
    due: float = 0.0
    ends: float = 0.0


class Replay:
    """One second of the scenario takes `time_scale` real seconds. The plan's times are the scenario's.

    A flow starts, in the plan, when we learn that it is active, and we remove it only after its duration.
    The controller therefore held its resources for at least as long as the plan says.
    """

    def __init__(self, emulator: Emulator, time_scale: float, limit_s: float | None = None) -> None:
        self._emulator, self._time_scale, self._limit_s = emulator, time_scale, limit_s
        self._flows = {flow.id: flow for flow in emulator.scenario.flows}
        self._waiting = deque(sorted(self._flows.values(), key=lambda flow: flow.arrival_s or 0))
        self._submitted: list[Future[dict[str, dict[str, Any]]]] = []
        self._removals: list[Future[Any]] = []
        self._stays: list[_Stay] = []
        self._routes: list[Route] = []
        self._rejected: list[Rejection] = []
        self._outcomes: list[Outcome] = []

    @processors_awake()
    def run(self, algorithm: str, show: Callable[[str], None] = lambda _: None) -> tuple[Plan, Measurements]:
        meter = Meter(self._emulator)
        self._began = time.monotonic()
        # Requests wait for slots and instances, which must not hold up the other flows.
        requests = ThreadPoolExecutor(16)
        try:
            while self._waiting or self._submitted or self._stays:
                if arrivals := self._arrivals():
                    self._submitted.append(requests.submit(self._emulator.add_flows, arrivals))
                leaving = self._take_decisions() + self._advance()
                if leaving:
                    self._removals.append(requests.submit(self._emulator.client.remove_flows, leaving))
                show(
                    f"Replaying: {self._now_s() / self._time_scale:.0f} s of the scenario, {len(self._stays)} flows "
                    f"on {len(self._emulator.instances.running())} instances, {len(self._waiting)} still to come"
                )
                time.sleep(_TICK_S)
            for removal in self._removals:
                removal.result()
        finally:
            requests.shutdown(wait=False, cancel_futures=True)
            end_processes(process for stay in self._stays for process in stay.stream.processes)
        measurements = assemble(self._emulator, self._outcomes, meter, round(self._now_s(), 1), meter.processor_use())
        plan = Plan(algorithm, self._instances(), tuple(self._routes), tuple(self._rejected))
        return plan, replace(measurements, time_scale=self._time_scale, notes=(*measurements.notes, *self._lag_notes()))

    def _lag_notes(self) -> list[str]:
        waits_s = [(route.start_s or 0) - (self._flows[route.id].arrival_s or 0) for route in self._routes]
        if (lag_s := max(waits_s, default=0) * self._time_scale) < _NOTABLE_LAG_S:
            return []
        return [f"Flows started up to {lag_s:.0f} s after they were due. A larger --time-scale gives them more time."]

    def _now_s(self) -> float:
        return time.monotonic() - self._began

    def _arrivals(self) -> list[Flow]:
        now_s, arrivals = self._now_s(), []
        while self._waiting and (self._waiting[0].arrival_s or 0) * self._time_scale <= now_s:
            arrivals.append(self._waiting.popleft())
        if self._limit_s is not None and now_s >= self._limit_s:
            self._rejected += [Rejection(flow.id, "the run ended before it arrived") for flow in self._waiting]
            self._waiting.clear()
        return arrivals

    def _take_decisions(self) -> list[str]:
        """Start the flows that have been admitted, and return those that have not."""
        refused = []
        for request in [request for request in self._submitted if request.done()]:
            self._submitted.remove(request)
            for flow_id, decision in request.result().items():
                if decision["state"] == "active":
                    self._start(self._flows[flow_id], decision)
                else:
                    self._rejected.append(Rejection(flow_id, decision["reason"]))
                    refused.append(flow_id)
        return refused

    def _start(self, flow: Flow, decision: dict[str, Any]) -> None:
        now_s, stream = self._now_s(), self._emulator.stream(flow)
        sending_s = (flow.duration_s or 0) * self._time_scale
        if self._limit_s is not None:
            sending_s = min(sending_s, self._limit_s - now_s)
        stay = _Stay(decision, stream, max(sending_s, _FEWEST_PACKETS * stream.interval_s, 0.1))
        self._stays.append(stay)
        stream.listen(stay.sending_s + _LONGEST_LAG_S)
        instances, path = tuple(decision["instances"]), tuple(decision["path"])
        self._routes.append(Route(flow.id, instances, path, decision["delay_ms"], now_s / self._time_scale))

    def _advance(self) -> list[str]:
        """Move each flow on as far as it can go, and return those that have finished."""
        now_s, finished = self._now_s(), []
        for stay in [stay for stay in self._stays if stay.due <= now_s]:
            stream = stay.stream
            if stay.step == "listening" and stream.is_listening():
                stream.send(stay.sending_s)
                stay.step, stay.ends = "starting", self._now_s() + stay.sending_s
            elif stay.step == "starting" and stream.calm():
                stay.step, stay.due = "sending", stay.ends
            elif stay.step == "sending" and stream.has_sent():
                stay.step, stay.ends = "reporting", now_s + stay.decision["delay_ms"] / 1000 + REPORT_WAIT_S
            elif stay.step == "reporting" and (stream.has_reported() or now_s >= stay.ends):
                stream.close_receiver()
                self._outcomes.append(Outcome(stay.decision, stream.result(), stay.sending_s // stream.interval_s))
                self._stays.remove(stay)
                finished.append(stay.decision["id"])
        return finished

    def _instances(self) -> tuple[Instance, ...]:
        ran = {running.instance.id: running.instance for running in self._emulator.instances.with_stats()}
        return lifetimes(self._routes, self._flows, ran)


def lifetimes(routes: Sequence[Route], flows: dict[str, Flow], ran: dict[str, Instance]) -> tuple[Instance, ...]:
    """Each instance that served a route, from its first flow's start to its last flow's end."""
    spans: dict[str, tuple[float, float]] = {}
    for route in routes:
        start_s = route.start_s or 0
        stop_s = start_s + (flows[route.id].duration_s or 0)
        for name in route.instances:
            if name not in ran:
                raise ClusprError(f"the controller routed {route.id} through {name}, which never ran")
            first_s, last_s = spans.get(name, (start_s, stop_s))
            spans[name] = min(first_s, start_s), max(last_s, stop_s)
    return tuple(replace(ran[name], start_s=start_s, stop_s=stop_s) for name, (start_s, stop_s) in spans.items())
