"""Keeps a copy of each flow's table entries outside the process, where any instance of the type can take them up.

There is a journal for each flow and position in its chain. Before a function first uses a table for a packet, the store
locks that journal and reads what other instances have added. It saves the entries that were used before the packet
leaves. So a restarted instance carries on, and during a move the old and the new instance can both serve the flow.
Keeping NF state in a store that instances share is the idea of StatelessNF (Kablan et al., NSDI 2017).
"""

import os
import pickle
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

from nf_containers.packets.packet import Packet
from nf_containers.runtime.journal import Journal
from nf_containers.runtime.table import Table

MAX_ENTRY_BYTES = 1 << 18
_MAX_OPEN_JOURNALS = 512
_SLACK_BYTES = 1 << 14  # of outdated records, before a journal is rewritten without them

_Place = tuple[int, Hashable]  # a table's index, and a key in it


def flow_of(file_name: str) -> int:
    """The number of the flow that a file in the store belongs to."""
    return int(file_name.partition("-")[0])


def check_folder(folder: str) -> None:
    """Raise ValueError unless it is ours alone. Whoever can write a journal can make its reader run code."""
    try:
        os.makedirs(folder, 0o700, exist_ok=True)
        status = os.stat(folder)
    except OSError as error:
        raise ValueError(f"cannot keep state in {folder}: {error.strerror}") from None
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise ValueError(f"cannot keep state in {folder}: other users can write there; name a new folder")


class _Saved:
    """A journal, and the latest record of each entry in it."""

    __slots__ = ("journal", "latest", "rewrite_at_bytes")

    def __init__(self, path: str) -> None:
        self.journal = Journal(path)
        self.latest: dict[_Place, bytes] = {}
        self.rewrite_at_bytes = _SLACK_BYTES


class StateStore:
    """Call `begin` and `end` around the handling of each packet. Trouble with the store never costs the packet."""

    def __init__(
        self,
        folder: str,
        nf_type: str,
        tables: Sequence[Table[Any]],
        counters: Counter[str],
        log: Callable[..., None],
    ) -> None:
        self.unsaved_flows: set[int] = set()
        self._folder, self._type, self._tables, self._counters, self._log = folder, nf_type, tables, counters, log
        for index, table in enumerate(tables):
            table.before_use = partial(self._before_use, index)
        self._saved: dict[tuple[int, int], _Saved] = {}
        self._departed: list[int] = []
        self._packet: Packet | None = None
        self._locked: _Saved | None = None
        self._used: set[_Place] = set()

    def forget(self, flows: Iterable[int]) -> None:
        """Close these flows' journals before the next packet. Safe to call from another thread."""
        for flow in flows:
            self.unsaved_flows.discard(flow)
            self._departed.append(flow)

    def begin(self, packet: Packet) -> None:
        if self._departed:
            departed = {self._departed.pop() for _ in range(len(self._departed))}
            for visit in [visit for visit in self._saved if visit[0] in departed]:
                self._saved.pop(visit).journal.close()
        self._packet = None if packet.flow in self.unsaved_flows else packet

    def end(self) -> None:
        saved, self._locked = self._locked, None
        if saved:
            try:
                self._save(saved)
            except Exception as error:  # Pickling runs the user's code, which may raise anything.
                self._give_up(error)
            saved.journal.unlock()
        self._used.clear()
        self._packet = None

    def _before_use(self, index: int, *key: Hashable) -> None:
        if self._packet is None:
            return
        if self._locked is None:
            try:
                self._lock(self._packet)
            except Exception as error:
                self._give_up(error)
        if key:
            self._used.add((index, key[0]))

    def _lock(self, packet: Packet) -> None:
        visit = packet.flow, packet.position
        if (saved := self._saved.get(visit)) is None:
            if len(self._saved) >= _MAX_OPEN_JOURNALS:
                self._saved.pop(next(iter(self._saved))).journal.close()
            saved = self._saved[visit] = _Saved(f"{self._folder}/{packet.flow}-{packet.position}-{self._type}")
        self._locked = saved
        for record in saved.journal.lock():
            index, key, entry = pickle.loads(record)
            self._tables[index].restore(key, entry)
            saved.latest[index, key] = record

    def _save(self, saved: _Saved) -> None:
        if self._packet is None:  # It has given up.
            return
        records = []
        for place in self._used:
            entry = self._tables[place[0]].entries.get(place[1])
            if entry is None and place not in saved.latest:
                continue
            record = saved.latest[place] = pickle.dumps((*place, entry), pickle.HIGHEST_PROTOCOL)
            if len(record) > MAX_ENTRY_BYTES:
                raise ValueError(f"a table entry takes {len(record)} bytes, and at most {MAX_ENTRY_BYTES} are saved")
            records.append(record)
        saved.journal.append(records)
        if saved.journal.size > saved.rewrite_at_bytes:
            tables = self._tables
            saved.latest = {at: record for at, record in saved.latest.items() if at[1] in tables[at[0]].entries}
            saved.journal.rewrite(saved.latest.values())
            saved.rewrite_at_bytes = 2 * saved.journal.size + _SLACK_BYTES

    def _give_up(self, error: Exception) -> None:
        """From here on, the flow's state is in this process only."""
        if packet := self._packet:
            self.unsaved_flows.add(packet.flow)
            self._counters["unsaved_flows"] += 1
            self._log("unsaved", packet, error=f"{type(error).__name__}: {error}")
        self._packet = None
