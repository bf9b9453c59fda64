"""State that cannot outgrow its limit."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Table(Generic[Value]):
    """Forgets an entry that has not been used for `idle_s`, and the least recently used one when it is full.

    Entries expire when the table is next used, so an idle process needs no timer.
    """

    def __init__(self, limit: int, idle_s: float) -> None:
        self.evictions = 0
        self._limit = limit
        self._idle_s = idle_s
        self._entries: OrderedDict[Hashable, tuple[Value, float]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable, now_s: float) -> Value | None:
        """The value, which now counts as used."""
        value = self.peek(key, now_s)
        if value is not None:
            self._entries[key] = value, now_s
            self._entries.move_to_end(key)
        return value

    def peek(self, key: Hashable, now_s: float) -> Value | None:
        """The value, without prolonging its life."""
        entry = self._entries.get(key)
        return None if entry is None or now_s - entry[1] > self._idle_s else entry[0]

    def put(self, key: Hashable, value: Value, now_s: float) -> Value:
        entries = self._entries
        entries[key] = value, now_s
        entries.move_to_end(key)
        while now_s - next(iter(entries.values()))[1] > self._idle_s:
            entries.popitem(last=False)
        if len(entries) > self._limit:
            entries.popitem(last=False)
            self.evictions += 1
        return value
