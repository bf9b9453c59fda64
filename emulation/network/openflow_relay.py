"""Carries OpenFlow between the switches, whose namespace reaches nothing, and the controller outside it."""

import asyncio
import socket
import threading
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import suppress

from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import favour

_NUDGE_EVERY_S = 0.25
_HELLO_BYTES = 16


class OpenFlowRelay:
    """Listens at `port` on the namespace's loopback. Either side sees the other hang up.

    `nudge` is called a few times a second for as long as some of the switches have not answered the controller.
    """

    def __init__(
        self, namespace: NetworkNamespace, controller: tuple[str, int], switches: int, nudge: Callable[[], None]
    ) -> None:
        self._controller, self._switches, self._nudge = controller, switches, nudge
        with namespace.entered():
            self._listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        self._listener.bind(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self._connected: dict[asyncio.StreamReader, asyncio.StreamWriter] = {}
        self._bytes_sent: Counter[asyncio.StreamReader] = Counter()  # by each side of each open connection
        self._refusing = False
        self._passing, self._closing = asyncio.Event(), asyncio.Event()
        self._passing.set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, name="openflow relay", daemon=True)
        self._thread.start()

    def interrupt(self, *, silent: bool = False) -> None:
        """Close every connection and refuse new ones. If `silent`, they stay open and nothing passes."""
        self._call(self._set_state(refusing=not silent, passing=not silent))

    def resume(self) -> None:
        self._call(self._set_state(refusing=False, passing=True))

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    def _call(self, work: Coroutine[None, None, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _set_state(self, *, refusing: bool, passing: bool) -> None:
        self._refusing = refusing
        (self._passing.set if passing else self._passing.clear)()
        for writer in self._connected.values() if refusing else ():
            writer.close()

    def _run(self) -> None:
        favour(threading.get_native_id(), niceness=-19)
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._listen())

    async def _listen(self) -> None:
        server = await asyncio.start_server(self._serve, sock=self._listener, backlog=socket.SOMAXCONN)
        closing = asyncio.ensure_future(self._closing.wait())
        while not (await asyncio.wait([closing], timeout=_NUDGE_EVERY_S))[0]:
            if sum(self._bytes_sent[switch] > _HELLO_BYTES for switch in self._connected) < self._switches:
                self._nudge()
        server.close()

    async def _serve(self, switch_reader: asyncio.StreamReader, switch_writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            try:
                await self._passing.wait()
                if self._refusing:
                    return
                reader, writer = await asyncio.open_connection(*self._controller)
                self._connected[switch_reader] = switch_writer
                if self._refusing:
                    switch_writer.close()
                await asyncio.gather(self._copy(switch_reader, writer), self._copy(reader, switch_writer))
            finally:
                self._connected.pop(switch_reader, None)
                switch_writer.close()

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError):
                while data := await reader.read(1 << 16):
                    await self._passing.wait()
                    self._bytes_sent[reader] += len(data)
                    writer.write(data)
                    await writer.drain()
            await self._passing.wait()  # a silent channel does not carry the news of a hang-up either
        finally:
            del self._bytes_sent[reader]
            writer.close()
