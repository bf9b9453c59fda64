"""Carries OpenFlow between the switches, whose namespace reaches nothing, and the controller outside it."""

import asyncio
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import favour

_NUDGE_EVERY_S = 0.25


@contextmanager
def openflow_relay(
    namespace: NetworkNamespace, controller: tuple[str, int], switches: int, nudge: Callable[[], None]
) -> Iterator[int]:
    """Listen on the namespace's loopback, and yield the port. Either side sees the other hang up.

    `nudge` is called a few times a second for as long as some of the switches are not connected.
    """
    connected: set[asyncio.StreamWriter] = set()

    async def serve(switch_reader: asyncio.StreamReader, switch_writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            try:
                reader, writer = await asyncio.open_connection(*controller)
                connected.add(switch_writer)
                await asyncio.gather(_copy(switch_reader, writer), _copy(reader, switch_writer))
            finally:
                connected.discard(switch_writer)
                switch_writer.close()

    async def listen() -> None:
        favour(threading.get_native_id())
        server = await asyncio.start_server(serve, sock=listener, backlog=socket.SOMAXCONN)
        stopping = asyncio.ensure_future(asyncio.get_running_loop().sock_recv(stopped, 1))
        while not (await asyncio.wait([stopping], timeout=_NUDGE_EVERY_S))[0]:
            if len(connected) < switches:
                nudge()
        server.close()

    with namespace.entered():
        listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.bind(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    stopper, stopped = socket.socketpair()
    stopped.setblocking(False)
    thread = threading.Thread(target=lambda: asyncio.run(listen()), name="openflow relay", daemon=True)
    thread.start()
    try:
        yield port
    finally:
        stopper.close()
        thread.join()
        stopped.close()


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
                await writer.drain()
    finally:
        writer.close()
