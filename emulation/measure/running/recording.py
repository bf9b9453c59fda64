"""Traffic that is sent and measured in a thread of its own.

Ctrl-C reaches only the thread that waits for it. So it never breaks off the counting, and what was measured is kept.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from cluspr.model import Plan, Scenario
from emulation.emulator import Emulator
from emulation.measure.judging.predictions import with_predictions
from emulation.measure.running.traffic import Traffic

_TICK_S = 0.05


@dataclass(frozen=True, slots=True)
class Result:
    """A measurement, with the scenario and the plan that it was of."""

    scenario: Scenario
    plan: Plan
    measurements: Measurements


class Recording(ABC):
    """Once it has `ended`, it has a `result` unless nothing was sent, and a `failure` if anything went wrong."""

    def __init__(self, emulator: Emulator, traffic: Traffic, notes: tuple[str, ...] = ()) -> None:
        self.traffic, self.notes = traffic, notes
        self.result: Result | None = None
        self.failure: BaseException | None = None
        self.sending, self.ended = threading.Event(), threading.Event()
        self._emulator = emulator
        self._stopping = threading.Event()
        self._cut_short_by: str | None = None
        self._is_abandoned = False

    def start(self, on_result: Callable[[Result], None]) -> None:
        threading.Thread(target=self._record, args=[on_result], name="traffic", daemon=True).start()

    def stop(self, cause: str | None = None) -> None:
        """End it now, and wait for the last packets. With a `cause`, the result is partial."""
        if not self._stopping.is_set():
            self._cut_short_by = cause
            self._stopping.set()
        try:
            self.ended.wait()
        except KeyboardInterrupt:
            self._is_abandoned = True
            raise

    def measurements(self) -> Measurements:
        """Wait for its end, and raise what went wrong."""
        self.ended.wait()
        if self.failure:
            raise self.failure
        if self.result is None:
            raise ClusprError("the traffic was stopped before it began")
        return self.result.measurements

    @abstractmethod
    def _send(self) -> bool:
        """Until all is sent, which returns True, or `_stopping` is set."""

    @abstractmethod
    def _conclude(self, measurements: Measurements) -> Result:
        """Called when the events have been undone. It must work without a controller."""

    def _record(self, on_result: Callable[[Result], None]) -> None:
        try:
            with self._emulator.home.entered(), self.traffic:
                self.traffic.open()
                measurements = self._measure()
            if measurements:
                result = self._conclude(measurements)
                predicted = with_predictions(
                    result.scenario, result.plan, result.measurements, self.traffic.frame_bytes()
                )
                self.result = replace(result, measurements=predicted)
                on_result(self.result)
        except BaseException as error:
            self.failure = self.failure or error
        finally:
            self.ended.set()
            self.sending.set()

    def _measure(self) -> Measurements | None:
        traffic, is_whole = self.traffic, False
        try:
            is_whole = self._send()
        except BaseException as error:
            self.failure = error
        traffic.stop(early=not is_whole)
        while traffic.sending and not self._is_abandoned:
            time.sleep(_TICK_S)
            traffic.finished()
        if self._is_abandoned or not (is_whole or traffic.has_sent):
            return None
        measurements = traffic.measurements()
        self.failure = self.failure or traffic.failure
        cause = str(self.failure).strip() if self.failure else None if is_whole else self._cut_short_by
        notes = (*self.notes, *measurements.notes, *self._emulator.middleboxes.notes())
        if cause is not None:
            notes = (f"These results are partial, from {measurements.duration_s:g} s of traffic: {cause}", *notes)
        return replace(measurements, partial=cause is not None, notes=notes)
