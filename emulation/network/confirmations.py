"""Makes a switch's confirmation of a flow's rules mean that packets follow them.

Open vSwitch answers a barrier when its tables have changed, but packets follow its cache, which catches up later.
So the relay holds that answer back meanwhile. All else passes it: probes, ports that go down, and the answers to
removals and to changes of the standing rules, which a repair waits for.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import SimpleQueue

from cluspr.errors import ClusprError
from controller.steering.rules import Table

_GATHER_S = 0.005  # a flow's switches answer one after another. The cache is catching up meanwhile.
_CALLS_AT_ONCE = 4  # so that a flow need not first sit out the wait of the one before it
_HEADER_BYTES, _TYPE, _LENGTH, _XID = 8, 1, slice(2, 4), slice(4, 8)
_FLOW_MOD, _BARRIER_REQUEST, _BARRIER_REPLY = 14, 20, 21
_TABLE_AND_COMMAND, _ADD = slice(24, 26), 0
_ADDS_A_FLOWS_RULE = {bytes([table, _ADD]) for table in (Table.ENTRY, Table.STOPS)}


class Confirmations:
    """Follows one OpenFlow 1.3 connection in both directions, and picks out the replies to hold."""

    def __init__(self) -> None:
        self._requests, self._replies = bytearray(), bytearray()  # the beginning of a message
        self._has_added = False
        self._to_hold: set[bytes] = set()

    def note_requests(self, data: bytes) -> bytes:
        for message in _whole_messages(self._requests, data):
            if message[_TYPE] == _FLOW_MOD:
                self._has_added |= message[_TABLE_AND_COMMAND] in _ADDS_A_FLOWS_RULE
            elif message[_TYPE] == _BARRIER_REQUEST and self._has_added:
                self._has_added = False
                self._to_hold.add(message[_XID])
        return data

    def take_replies(self, data: bytes) -> tuple[bytes, bytes]:
        """The messages that pass at once, and those that wait for the cache."""
        passing, held = [], []
        for message in _whole_messages(self._replies, data):
            if message[_TYPE] == _BARRIER_REPLY and message[_XID] in self._to_hold:
                self._to_hold.remove(message[_XID])
                held.append(message)
            else:
                passing.append(message)
        return b"".join(passing), b"".join(held)


def _whole_messages(buffer: bytearray, data: bytes) -> Iterator[bytes]:
    buffer += data
    while len(buffer) >= (length := max(_HEADER_BYTES, int.from_bytes(buffer[_LENGTH]))):
        yield bytes(buffer[:length])
        del buffer[:length]


class CacheWaiter:
    """Calls the blocking `await_cache` in threads. All switches share one cache, so one call serves all who wait."""

    def __init__(self, await_cache: Callable[[], None]) -> None:
        self._await_cache, self._loop = await_cache, asyncio.get_running_loop()
        self._waiting: SimpleQueue[asyncio.Event | None] = SimpleQueue()
        self._gathering = threading.Lock()
        for _ in range(_CALLS_AT_ONCE):
            threading.Thread(target=self._run, name="cache waiter", daemon=True).start()

    async def caught_up(self) -> None:
        """Returns after a call that began after this one."""
        self._waiting.put(done := asyncio.Event())
        await done.wait()

    def close(self) -> None:
        self._waiting.put(None)

    def _run(self) -> None:
        while True:
            with self._gathering:
                batch = [self._waiting.get()]
                time.sleep(_GATHER_S)
                batch += [self._waiting.get() for _ in range(self._waiting.qsize())]
            if None in batch:
                self.close()  # for the next thread
                return
            with suppress(ClusprError):  # as when Open vSwitch has ended, which the testbed reports
                self._await_cache()
            with suppress(RuntimeError):  # the relay has closed
                self._loop.call_soon_threadsafe(_set_all, list(filter(None, batch)))


def _set_all(events: list[asyncio.Event]) -> None:
    for event in events:
        event.set()
