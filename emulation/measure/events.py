"""Carries out a scenario's timed events while traffic runs, and undoes them afterwards."""

import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack

from cluspr.errors import ClusprError
from cluspr.measurements import Happening
from cluspr.traffic import LINK_SETTINGS, Event
from emulation.emulator import Emulator


class Schedule:
    """One second of the scenario takes `pace` seconds. `first_at` and `kills_at` are times of the wall clock."""

    def __init__(self, emulator: Emulator, events: Sequence[Event], pace: float) -> None:
        self.happenings: list[Happening] = []
        self.first_at = math.inf
        self.kills_at: list[float] = []
        self._emulator, self._pace = emulator, pace
        self._waiting = sorted(events, key=lambda event: event.at_s)
        self._failures: list[str] = []
        self._undoing, self._stopping = ExitStack(), threading.Event()
        self._thread: threading.Thread | None = None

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
        return [*self._failures, f"{late} That one needs a duration above {first.at_s * self._pace:g} s."]

    def undo(self) -> None:
        """So that the next run finds the network as the scenario has it."""
        self.stop()
        self._undoing.close()

    def _run(self, began: float) -> None:
        while self._waiting and not self._stopping.wait(began + self._waiting[0].at_s * self._pace - time.time()):
            event, now = self._waiting.pop(0), time.time()
            self.first_at = min(self.first_at, now)
            if event.action.startswith("kill"):
                self.kills_at.append(now)
            try:
                self.happenings.append(Happening(round((now - began) / self._pace, 4), self._carry_out(event)))
            except ClusprError as error:
                self._failures.append(f"The event at {event.at_s:g} s ({event}) did not happen: {error}")

    def _carry_out(self, event: Event) -> str:
        datapath, undo = self._emulator.datapath, self._undoing.callback
        match event.action, event.link or event.node or event.instance:
            case "set-link", (a, b):
                before = datapath.shapes[datapath.link_between(a, b)]
                datapath.set_link(a, b, both_ways=True, **event.link_settings)
                undo(datapath.set_link, a, b, **{name: getattr(before, name) for name in LINK_SETTINGS})
            case "cut-link", (a, b):
                datapath.cut_link(a, b, silent=bool(event.silent))
                undo(datapath.restore_link, a, b)
            case "restore-link", (a, b):
                datapath.restore_link(a, b)
            case "kill-switch", str(node):
                datapath.kill_switch(node)
                undo(datapath.restore_switch, node)
            case "restore-switch", str(node):
                datapath.restore_switch(node)
            case "kill-instance", str(name):
                self._emulator.instances.kill(victim := self._instance(name))
                return f"{event.action} {victim}"
        return str(event)

    def _instance(self, name: str) -> str:
        """A type stands for its instance with the most flows."""
        running = [each.instance for each in self._emulator.instances.running()]
        if any(instance.id == name for instance in running):
            return name
        flows = Counter(each for route in self._emulator.client.plan()["flows"] for each in route["instances"])
        return max(sorted(each.id for each in running if each.type == name), key=flows.__getitem__, default=name)
