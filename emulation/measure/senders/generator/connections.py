"""Runs both ends of every bulk TCP flow and HTTP flow of a run."""

import asyncio
import errno
import math
import random
import resource
import socket
import struct
import time
from abc import ABC, abstractmethod
from array import array
from collections.abc import Coroutine
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, ClassVar

from emulation.measure.senders.streams import StreamSpec, Transfer

_CHUNK = memoryview(bytes(1 << 16))
_NOTED_EVERY_S = 0.01
_RECONNECT_AFTER_S = 0.1
_MOST_OPEN_REQUESTS, _REQUESTS_A_TURN = 10_000, 8
_GIVE_UP_AFTER_S = 1.0
_OWN_LIMITS = errno.EMFILE, errno.ENFILE, errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.ENOBUFS, errno.ENOMEM
_LONGEST_HEAD_BYTES = 1 << 16
_TCP_INFO = struct.Struct("68xI28xI")  # the smoothed round trip in microseconds, and all retransmissions


class Connections(ABC):
    def __init__(self, spec: StreamSpec) -> None:
        self.spec, self.loop = spec, asyncio.get_running_loop()
        self.received_at, self.sizes_bytes = array("d"), array("q")
        self._tasks: set[asyncio.Task[None]] = set()
        self._driving: asyncio.Task[None] | None = None
        with spec.destination.namespace.entered():
            self._listener = socket.create_server(
                (spec.destination.ip, spec.destination.port), backlog=socket.SOMAXCONN
            )
        self._listener.setblocking(False)

    def start(self, at: float) -> Coroutine[Any, Any, Transfer]:
        async def drive() -> None:
            await asyncio.sleep(at - time.time())
            await self._drive(at + self.spec.duration_s)

        self.begin(self._accept())
        self._driving = self.begin(drive())
        return self._end()

    def stop(self) -> None:
        if self._driving:
            self._driving.cancel()

    async def _end(self) -> Transfer:
        assert self._driving
        with self._listener:
            with suppress(asyncio.CancelledError):
                await self._driving
            transfer = await self._conclude()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        return transfer

    @abstractmethod
    async def _drive(self, ends_at: float) -> None:
        """Play the client, until then or until it is cancelled."""

    @abstractmethod
    async def _conclude(self) -> Transfer: ...

    @abstractmethod
    async def _answer(self, peer: socket.socket) -> None:
        """Play the server, for one connection."""

    def begin(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := self.loop.create_task(job))
        task.add_done_callback(self._tasks.discard)
        return task

    def client_socket(self) -> socket.socket:
        with self.spec.source.namespace.entered():
            client = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, bool(self.spec.source.port))
        return client

    async def connect(self, client: socket.socket) -> None:
        client.bind((self.spec.source.ip, self.spec.source.port))
        await self.loop.sock_connect(client, (self.spec.destination.ip, self.spec.destination.port))

    def note(self, size_bytes: int) -> None:
        now = time.time()
        if self.received_at and now - self.received_at[-1] < _NOTED_EVERY_S:
            self.sizes_bytes[-1] += size_bytes
        else:
            self.received_at.append(now)
            self.sizes_bytes.append(size_bytes)

    async def _accept(self) -> None:
        async def answer(peer: socket.socket) -> None:
            with peer, suppress(OSError):
                await self._answer(peer)

        while True:
            with suppress(ConnectionError):
                self.begin(answer((await self.loop.sock_accept(self._listener))[0]))


class Bulk(Connections):
    """One connection that sends as fast as TCP lets it, and is made again if it breaks."""

    _retransmissions = _round_trip_us = 0

    async def _drive(self, ends_at: float) -> None:
        while time.time() < ends_at:
            with self.client_socket() as client, suppress(OSError):
                # What is unsent at the end must not go on loading the network.
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                try:
                    async with asyncio.timeout(ends_at - time.time()):
                        await self.connect(client)
                        while True:
                            await self.loop.sock_sendall(client, _CHUNK)
                            await asyncio.sleep(0)
                finally:
                    info = _TCP_INFO.unpack(client.getsockopt(socket.SOL_TCP, socket.TCP_INFO, _TCP_INFO.size))
                    self._round_trip_us = info[0] or self._round_trip_us
                    self._retransmissions += info[1]
            await asyncio.sleep(min(_RECONNECT_AFTER_S, ends_at - time.time()))

    async def _conclude(self) -> Transfer:
        round_trip_s = self._round_trip_us / 1e6 or None
        return Transfer(self.received_at, self.sizes_bytes, (), (), self._retransmissions, round_trip_s)

    async def _answer(self, peer: socket.socket) -> None:
        room = bytearray(len(_CHUNK))
        while size_bytes := await self.loop.sock_recv_into(peer, room):
            self.note(size_bytes)
            await asyncio.sleep(0)


class Http(Connections):
    """Requests come at random, whether or not earlier ones have been answered, each on a connection of its own."""

    _open: ClassVar[set[asyncio.Task[None]]] = set()  # the requests of all flows

    def __init__(self, spec: StreamSpec) -> None:
        super().__init__(spec)
        self._requested_at: list[float] = []
        self._responses_s: list[float | None] = []  # None for a request that we could not send
        # Each request takes a file at either end.
        self._most_open = min(_MOST_OPEN_REQUESTS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 3)

    async def _drive(self, ends_at: float) -> None:
        spec, draws = self.spec, random.Random(self.spec.seed)
        due = time.time() + draws.uniform(0, min(spec.interval_s, spec.duration_s / 2))
        while due < ends_at:
            if (wait_s := due - time.time()) > 0 or len(self._requested_at) % _REQUESTS_A_TURN == 0:
                await asyncio.sleep(wait_s)
            self._requested_at.append(time.time())
            self._responses_s.append(None)
            if len(self._open) < self._most_open and time.time() < due + _GIVE_UP_AFTER_S:
                self._open.add(task := self.begin(self._try(len(self._responses_s) - 1)))
                task.add_done_callback(self._open.discard)
            due += spec.interval_s * draws.expovariate(1)
        await asyncio.sleep(ends_at - time.time())

    async def _conclude(self) -> Transfer:
        spec = self.spec
        if waiting := self._open & self._tasks:  # A response takes a few round trips, and longer if it is large.
            await asyncio.wait(waiting, timeout=3 + 20 * spec.path_delay_s + min(2 * spec.interval_s, spec.duration_s))
        made = [(at, s) for at, s in zip(self._requested_at, self._responses_s, strict=True) if s is not None]
        times, unsent = ([at for at, _ in made], [s for _, s in made]), len(self._requested_at) - len(made)
        return Transfer(self.received_at, self.sizes_bytes, *times, unsent=unsent)

    async def _try(self, number: int) -> None:
        self._responses_s[number] = math.nan
        try:
            await self._fetch(number)
        except OSError as error:
            if error.errno in _OWN_LIMITS:
                self._responses_s[number] = None

    async def _fetch(self, number: int) -> None:
        there, size_bytes = self.spec.destination, self.spec.size_bytes
        request = f"GET /{number} HTTP/1.1\r\nHost: {there.ip}:{there.port}\r\nConnection: close\r\n\r\n"
        with self.client_socket() as client:
            await self.connect(client)
            await self.loop.sock_sendall(client, request.encode())
            head, body = await self._read_head(client)
            if head.split()[1:2] != [b"200"]:
                return
            self.note(received := len(body))
            while received < size_bytes and (data := await self.loop.sock_recv(client, len(_CHUNK))):
                self.note(len(data))
                received += len(data)
            if received == size_bytes:
                self._responses_s[number] = time.time() - self._requested_at[number]

    async def _answer(self, peer: socket.socket) -> None:
        size_bytes = self.spec.size_bytes
        await self._read_head(peer)
        head = (
            f"HTTP/1.1 200 OK\r\nContent-Length: {size_bytes}\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n"
        )
        await self.loop.sock_sendall(peer, head.encode() + _CHUNK[:size_bytes])
        for sent in range(len(_CHUNK), size_bytes, len(_CHUNK)):
            await self.loop.sock_sendall(peer, _CHUNK[: size_bytes - sent])

    async def _read_head(self, peer: socket.socket) -> tuple[bytes, bytes]:
        """A message's head, and what has come of its body."""
        data = b""
        while b"\r\n\r\n" not in data:
            if len(data) > _LONGEST_HEAD_BYTES or not (more := await self.loop.sock_recv(peer, len(_CHUNK))):
                raise ConnectionError
            data += more
        head, _, body = data.partition(b"\r\n\r\n")
        return head, body


async def _obey(control: Connection) -> None:
    flows: dict[int, Connections] = {}
    asked = asyncio.Event()
    asyncio.get_running_loop().add_reader(control.fileno(), asked.set)

    async def report(number: int, transfer: Coroutine[Any, Any, Transfer]) -> None:
        control.send({number: await transfer})
        del flows[number]

    def prepare(specs: list[StreamSpec]) -> str | None:
        for spec in specs:
            try:
                flows[spec.number] = Http(spec) if spec.kind == "http" else Bulk(spec)
            except OSError as error:
                return f"cannot listen on {spec.destination.ip}, port {spec.destination.port}: {error.strerror}"
        return None

    async with asyncio.TaskGroup() as running:
        while await asked.wait():
            asked.clear()
            match control.poll() and control.recv():
                case "prepare", specs:
                    control.send(prepare(specs))
                case "start", (numbers, at):
                    for number in numbers:
                        running.create_task(report(number, flows[number].start(at)))
                case ("stop",):
                    for flow in flows.values():
                        flow.stop()


def serve(control: Connection) -> None:
    asyncio.run(_obey(control))
