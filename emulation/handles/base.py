"""What every handle has."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cluspr.formats.writing import StrPath
from cluspr.traffic import Action, Event
from emulation.debug.actions import mirror
from emulation.debug.capture import write_pcap
from emulation.emulator import Emulator


@dataclass(frozen=True)
class Handle:
    _running: Callable[[], Emulator] = field(repr=False)  # raises ClusprError once the testbed has stopped

    def _apply(self, action: Action, **fields: Any) -> None:
        self._running().apply(Event(0, action, **fields))

    def _capture(self, file: StrPath, duration_s: float, count: int | None, *names: str) -> int:
        with mirror(self._running(), *names) as (frames, instance_number), open(file, "wb") as pcap:
            return write_pcap(frames, pcap, duration_s, count, instance_number)
