"""Carries OpenFlow between the switches, whose namespace reaches nothing, and the controller outside it."""

import asyncio
import socket
import threading
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress
from queue import SimpleQueue

from emulation.network.confirmations import CacheWaiter, Confirmations
from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import favour

_NUDGE_EVERY_S = 0.25
_HELLO_BYTES = 16


class OpenFlowRelay:
    """Listens at `port` on the namespace's loopback. Either side sees the other hang up.

    `nudge` is called a few times a second for as long as some of the switches have not answered the controller.
    A switch's confirmation of a flow's rules is passed on only after a call of `await_cache`.

    Ctrl-C can strike the caller's thread at any step, and asyncio does not survive that. So the loop, its tasks and
    its coroutines are all made in the relay's own thread.
    """

    def __init__(
        self,
        namespace: NetworkNamespace,
        switches: int,
        nudge: Callable[[], None],
        await_cache: Callable[[], None],
    ) -> None:
        self._switches, self._nudge, self._await_cache = switches, nudge, await_cache
        with namespace.entered():
            self._listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        self._listener.bind(("127.0.0.1", 0))
        self._listener.listen(socket.SOMAXCONN)
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]
        self._connected: dict[asyncio.StreamWriter, int] = {}  # each switch, and how many bytes it has sent
        self._tasks: set[asyncio.Task[None]] = set()
        self._refusing = False
        self._lifeline, other_end = socket.socketpair()  # the thread runs until this is cut
        started: SimpleQueue[asyncio.AbstractEventLoop | Exception] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=[other_end, started], name="openflow relay", daemon=True)
        try:
            self._thread.start()
            if isinstance(loop := started.get(), Exception):
                raise loop
            self._loop = loop
        except BaseException:
            self._cut_lifeline()
            raise

    def lead_to(self, controller: tuple[str, int]) -> None:
        """Until this is called, switches can connect and nothing passes."""
        self._controller = controller
        self.resume()

    def interrupt(self, *, silent: bool = False) -> None:
        """Close every connection and refuse new ones. If `silent`, they stay open and nothing passes."""
        self._set_state(refusing=not silent, passing=not silent)

    def resume(self) -> None:
        self._set_state(refusing=False, passing=True)

    def close(self) -> None:
        self._cut_lifeline()
        self._thread.join()

    def _cut_lifeline(self) -> None:
        with suppress(OSError), self._lifeline:
            self._lifeline.shutdown(socket.SHUT_WR)  # closing is not enough if a forked child has a copy

    def _set_state(self, *, refusing: bool, passing: bool) -> None:
        done: SimpleQueue[None] = SimpleQueue()

        def change() -> None:
            self._refusing = refusing
            (self._passing.set if passing else self._passing.clear)()
            for switch in self._connected if refusing else ():
                switch.close()
            done.put(None)

        self._loop.call_soon_threadsafe(change)
        done.get()

    def _run(self, lifeline: socket.socket, started: SimpleQueue[asyncio.AbstractEventLoop | Exception]) -> None:
        favour(threading.get_native_id(), niceness=-19)
        try:
            with self._listener, lifeline, asyncio.Runner() as runner:
                runner.run(self._listen(lifeline, started.put))
        except Exception as error:
            started.put(error)  # or the constructor might wait for ever
            raise

    async def _listen(self, lifeline: socket.socket, started: Callable[[asyncio.AbstractEventLoop], None]) -> None:
        loop, ended, self._passing = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
        with closing(CacheWaiter(self._await_cache)) as self._cache:
            loop.add_reader(lifeline, ended.set)
            loop.add_reader(self._listener, self._accept)
            started(loop)
            ending = loop.create_task(ended.wait())
            while not (await asyncio.wait([ending], timeout=_NUDGE_EVERY_S))[0]:
                if sum(sent > _HELLO_BYTES for sent in self._connected.values()) < self._switches:
                    self._nudge()
            loop.remove_reader(self._listener)
            loop.remove_reader(lifeline)

    def _accept(self) -> None:
        """asyncio's own server goes on starting tasks after it is closed, and complains of those that are cancelled."""
        with suppress(BlockingIOError, ConnectionError):
            while True:
                self._spawn(self._serve(self._listener.accept()[0]))

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)  # the loop holds its tasks only weakly
        task.add_done_callback(self._tasks.remove)

    async def _serve(self, connection: socket.socket) -> None:
        from_switch, switch = await asyncio.open_connection(sock=connection)
        try:
            await self._passing.wait()
            if self._refusing:
                return
            from_controller, controller = await asyncio.open_connection(*self._controller)
            self._connected[switch] = 0
            if self._refusing:
                switch.close()
            confirmations = Confirmations()

            def upward(data: bytes) -> bytes:
                self._connected[switch] += len(data)
                passing, held = confirmations.take_replies(data)
                if held:
                    self._spawn(self._release(held, controller))
                return passing

            await asyncio.gather(
                self._copy(from_switch, controller, upward),
                self._copy(from_controller, switch, confirmations.note_requests),
            )
        except OSError:
            pass
        finally:
            self._connected.pop(switch, None)
            switch.close()

    async def _release(self, replies: bytes, controller: asyncio.StreamWriter) -> None:
        await self._cache.caught_up()
        await self._passing.wait()
        if not controller.is_closing():
            controller.write(replies)

    async def _copy(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, sift: Callable[[bytes], bytes]
    ) -> None:
        try:
            with suppress(OSError):
                while data := await reader.read(1 << 16):
                    await self._passing.wait()
                    writer.write(sift(data))
                    await writer.drain()
            await self._passing.wait()  # a silent channel does not carry the news of a hang-up either
        finally:
            writer.close()
