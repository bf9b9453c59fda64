"""What a network function is."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from math import inf
from typing import Any, ClassVar

from nf_containers.packets.packet import Packet
from nf_containers.runtime.settings import Limits, Settings, read_settings
from nf_containers.runtime.settings_files import SettingsFiles
from nf_containers.runtime.table import Table

# The frame to pass on; or None, to drop the packet; or a list of frames to send in its place.
Verdict = bytes | list[bytes] | None
Send = Callable[[bytes], object]

# How long a shortcut stands before `process` sees the stream again. Idle timeouts are at least twice this.
SHORTCUT_S = 30


class Shortcut:
    """Permission to treat a stream's further packets like this one, unless their payload holds one of some strings.

    `unless` is a further test of each payload. In TCP, `up_to_bytes` limits how much more of the stream may pass.
    With a label, the packets are added to the counters packets.LABEL and bytes.LABEL.
    """

    def __init__(
        self,
        *,
        unless_contains: Iterable[bytes] = (),
        unless_contains_any_case: Iterable[bytes] = (),
        unless: Callable[[bytes], object] | None = None,
        up_to_bytes: int | None = None,
        label: str | None = None,
    ) -> None:
        self.unless_contains = tuple(unless_contains)
        self.unless_contains_any_case = tuple(text.lower() for text in unless_contains_any_case)
        self.longest_text_bytes = max(map(len, self.unless_contains + self.unless_contains_any_case), default=0)
        self.unless, self.up_to_bytes, self.label = unless, up_to_bytes, label


class NetworkFunction:
    """Subclass this once in a file. Override `process`, and `configure` if there are settings or state."""

    # Whether it gives packets the flow's public address as their source, so that replies are addressed to that.
    rewrites_source: ClassVar[bool] = False
    # Whether another instance can carry on its flows. Not so if they depend on state that is kept outside its tables.
    movable: ClassVar[bool] = True

    def __init__(self, settings: Settings) -> None:
        self.counters: Counter[str] = Counter()
        self._tables: list[Table[Any]] = []
        self._write_log: Callable[[str, Packet | None, dict[str, object]], None] | None = None
        self._take(settings)

    def _take(self, settings: Settings) -> None:
        self._max_connections = settings.integer("max_connections", 16384, least=1)
        self._idle_timeout_s = settings.integer("idle_timeout_s", 600, least=2 * SHORTCUT_S)
        self._tables_to_reuse = self._tables.copy()
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """Read settings and make tables. This also runs just to check a config file.

        It runs again at a reload. `table` then returns the tables that it made the first time, in the same order.
        """

    def process(self, packet: Packet) -> Verdict:
        raise NotImplementedError

    def shortcut(self, packet: Packet) -> Shortcut | None:
        """Optional, for speed. Asked after `process` has passed a UDP datagram, with new addresses or ports at most.

        For SHORTCUT_S, datagrams with the same tag and headers may then get the same treatment without a call.
        """
        return None

    def tcp_shortcut(self, packet: Packet) -> Shortcut | None:
        """As `shortcut`, for the segments that follow this one in its direction and have no flag but ACK and PSH.

        It is asked again, for both directions, whenever `process` has seen a segment of the connection.
        """
        return None

    def tcp_skipped(self, last: Packet, payload_bytes: int) -> None:
        """Optional. Told before `process` sees more of a connection: these bytes took the shortcut, `last` included."""

    def table(self, *, expires: bool = True) -> Table[Any]:
        """A new state table, bounded by the config file's max_connections and, if it expires, idle_timeout_s.

        The entries of a table that `configure` makes outlive a restart, and follow their flow to another instance.
        """
        bounds = self._max_connections, self._idle_timeout_s if expires else inf
        if self._tables_to_reuse:
            (table := self._tables_to_reuse.pop(0)).set_bounds(*bounds)
            return table
        self._tables.append(Table(*bounds))
        return self._tables[-1]

    def log(self, event: str, packet: Packet | None, /, **details: object) -> None:
        if self._write_log:
            self._write_log(event, packet, details)

    def log_to(self, write: Callable[[str, Packet | None, dict[str, object]], None]) -> None:
        self._write_log = write

    def read_counters(self) -> dict[str, int]:
        return dict(self.counters) | {
            "table_entries": sum(map(len, self._tables)),
            "table_evictions": sum(table.evictions for table in self._tables),
        }


class ProgramFunction(NetworkFunction):
    """Stands in front of a real program. Frames that it passes go through the queue and then to the program."""

    # These are set before `start`.
    rate_mbps: float
    limits: Limits
    files: SettingsFiles
    hosts_file: str | None
    memory_bytes: int
    # A subclass may define a method that takes the place of `port.pump`, to wait for what the program sends as well.
    pump: Any = None

    @classmethod
    def read_config(cls, path: str | os.PathLike[str] | None) -> Settings:
        return read_settings(path)

    @classmethod
    def settings_files(cls, config: str | None) -> list[str]:
        raise NotImplementedError

    def start(self, config: str | None, send: Send) -> Send:
        """Start the program, and return what hands it a frame. `send` hands a frame back to the switch."""
        raise NotImplementedError

    def operations(self) -> dict[str, Callable[..., Any]]:
        """What can be done to it once it has started: see `Conversation`."""
        raise NotImplementedError

    def amend_stats(self, stats: dict[str, Any]) -> None:
        """Add what the program has counted."""

    def book(self, rates_mbps: Mapping[int, float], priorities: Mapping[int, Mapping[int, int]]) -> None:
        """The instance's flows. Called from another thread."""

    def forget(self, flow: int) -> None:
        """The flow has left this instance. Called from another thread."""
