"""State that cannot outgrow its limit."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Table(Generic[Value]):
    """Forgets an entry that has not been used for `idle_s`, and the least recently used one when it is full.

    Entries expire when the table is next used, so an idle process needs no timer.
    """

    def __init__(self, limit: int, idle_s: float) -> None:
        self.evictions = 0
        # Each value, and when it was last used. The state store saves and restores these.
        self.entries: OrderedDict[Hashable, tuple[Value, float]] = OrderedDict()
        # Called before each access, with the key if its entry may change.
        self.before_use: Callable[..., None] = _nothing
        self.set_bounds(limit, idle_s)

    def set_bounds(self, limit: int, idle_s: float) -> None:
        self._limit, self._idle_s = limit, idle_s

    def __len__(self) -> int:
        return len(self.entries)

    def get(self, key: Hashable, now_s: float) -> Value | None:
        """The value, which now counts as used."""
        self.before_use(key)
        entry = self.entries.get(key)
        if entry is None or now_s - entry[1] > self._idle_s:
            return None
        self.entries[key] = entry[0], max(now_s, entry[1])
        self.entries.move_to_end(key)
        return entry[0]

    def peek(self, key: Hashable, now_s: float) -> Value | None:
        """The value, only to be read, and without prolonging its life."""
        self.before_use()
        entry = self.entries.get(key)
        return None if entry is None or now_s - entry[1] > self._idle_s else entry[0]

    def put(self, key: Hashable, value: Value, now_s: float) -> Value:
        self.before_use(key)
        # Of two instances that share an entry, the second to use it may have read the clock first.
        self._insert(key, value, max(now_s, self.entries[key][1]) if key in self.entries else now_s)
        return value

    def remove(self, key: Hashable, now_s: float) -> None:
        if self.peek(key, now_s) is not None:
            self.before_use(key)
            del self.entries[key]

    def restore(self, key: Hashable, entry: tuple[Value, float] | None) -> None:
        """Take over a saved entry, unless ours was used later, or a saved removal."""
        if entry is None:
            self.entries.pop(key, None)
        elif key not in self.entries or self.entries[key][1] <= entry[1]:
            self._insert(key, *entry)

    def _insert(self, key: Hashable, value: Value, used_s: float) -> None:
        entries = self.entries
        entries[key] = value, used_s
        entries.move_to_end(key)
        while used_s - next(iter(entries.values()))[1] > self._idle_s:
            entries.popitem(last=False)
        while len(entries) > self._limit:
            entries.popitem(last=False)
            self.evictions += 1


def _nothing(*_: object) -> None:
    pass
