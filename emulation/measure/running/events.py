"""Carries out a scenario's timed events while traffic runs, and undoes them afterwards."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from cluspr.clock import Clock
from cluspr.errors import ClusprError
from cluspr.traffic import Event
from emulation.emulator import Emulator


class Schedule:
    def __init__(self, emulator: Emulator, events: Sequence[Event], clock: Clock) -> None:
        self._emulator, self._clock = emulator, clock
        self._waiting = sorted(events, key=lambda event: event.at_s)
        self._failures: list[str] = []
        self._undoings: list[Callable[[], None]] = []
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def is_over(self) -> bool:
        return not (self._thread and self._thread.is_alive())

    def start(self, began: float) -> None:
        self._thread = threading.Thread(target=self._run, args=[began], name="events", daemon=True)
        self._thread.start()

    def stop(self) -> list[str]:
        """Returns notes on the events that did not happen."""
        self._stopping.set()
        if self._thread:
            self._thread.join()
        if not self._waiting:
            return self._failures
        first = self._waiting[0]
        late = f"The run ended before {len(self._waiting)} of its events, the first at {first.at_s:g} s: {first}."
        return [*self._failures, f"{late} That one needs a duration above {self._clock.wall_time_s(first.at_s):g} s."]

    def undo(self) -> None:
        """So that the next run finds the network as this one did."""
        self.stop()
        for undo in reversed(self._undoings):
            with suppress(ClusprError):  # what has died cannot be put back, and the run has said so
                undo()
        if self._undoings and not self._emulator.faults.controller_is_away:
            with suppress(ClusprError):
                self._emulator.wait_until_ready()

    def _run(self, began: float) -> None:
        while self._waiting:
            if self._stopping.wait(began + self._clock.wall_time_s(self._waiting[0].at_s) - time.time()):
                return
            event = self._waiting.pop(0)
            try:
                self._undoings.append(self._emulator.faults.apply_for_now(event))
            except ClusprError as error:
                self._failures.append(f"The event at {event.at_s:g} s ({event}) did not happen: {error}")
