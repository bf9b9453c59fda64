"""Sends packets of its own between the hosts, and watches the hosts' interfaces to see where they go.

It trusts neither the controller nor the NFs' counters. Each question carries a marker that is used once. So do its
answer, a segment that TCP sends again and an ICMP error that quotes one of them, and each of those is followed apart.
"""

import re
import selectors
import socket
import struct
import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Literal, NamedTuple, Self

import dpkt

from cluspr.wiring import hairpin_ip
from emulation import Testbed

UDP_PORTS, TCP_PORTS = (7001, 7002), (8001, 8002)
_MARKER = re.compile(rb"observed-\d{9}")
_EVERY_PROTOCOL, _SO_TIMESTAMPNS, _SO_RCVBUFFORCE = 3, 35, 33

Role = Literal["question", "answer", "error"]


class Kind(NamedTuple):
    """A kind of packet. A datagram of 4,000 bytes travels as three fragments."""

    src: str
    dst: str
    protocol: str
    port: int | None = None
    size: int = 0


class Visit(NamedTuple):
    """A frame was handed to the instance with this number. `turn` tells two visits of one chain to it apart."""

    node: str
    instance: int
    turn: int


@dataclass
class Trip:
    """The way of one IP packet: its visits in order, and the node of each traffic host that got it."""

    role: Role
    visits: list[Visit] = field(default_factory=list)
    reached: list[str] = field(default_factory=list)

    @property
    def repeats(self) -> bool:
        """Whether it has gone round in a loop, or has been duplicated."""
        return len(self.reached) > 1 or len(set(self.visits)) < len(self.visits)


@dataclass
class Sighting:
    """`answered` is what the asking program says. The trips are by their role and, for TCP, their IP id."""

    answered: bool = False
    trips: dict[tuple[Role, int], Trip] = field(default_factory=dict)

    def delivered(self, role: Role) -> list[Trip]:
        return [trip for trip in self.trips.values() if trip.role == role and trip.reached]

    @property
    def arrived(self) -> bool:
        return bool(self.delivered("question"))


class _Frame(NamedTuple):
    time_ns: int
    node: str
    at_nf_host: bool
    data: bytes


class Observer:
    def __init__(self, net: Testbed, pairs: Iterable[tuple[str, str]]) -> None:
        self._net, self._stack, self._numbers = net, ExitStack(), count()
        shapes = [("icmp",), ("udp", UDP_PORTS[0], 4000)]
        shapes += [("udp", port) for port in UDP_PORTS] + [("tcp", port) for port in TCP_PORTS]
        self.kinds = [Kind(*pair, *shape) for pair in pairs for shape in shapes]
        self._selector, self._closing = selectors.DefaultSelector(), threading.Event()
        self._taps: dict[socket.socket, tuple[str, bool]] = {}
        self._frames: list[_Frame] = []  # read, but later than the last look's end
        self._last_look: dict[bytes, tuple[Kind, Sighting]] = {}  # by marker

    def __enter__(self) -> Self:
        for node, address in {(kind.dst, self.address(kind)) for kind in self.kinds}:
            for kind, ports, serve in (
                (socket.SOCK_DGRAM, UDP_PORTS, _echo),
                (socket.SOCK_STREAM, TCP_PORTS, self._accept),
            ):
                for port in ports:
                    server = self._stack.enter_context(self._net[node].socket(kind))
                    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    server.bind((address, port))
                    if kind == socket.SOCK_STREAM:
                        server.listen()
                    self._selector.register(server, selectors.EVENT_READ, serve)
        nf_hosts = [self._net.nf_host(node.id) for node in self._net.scenario.nodes if node.cores]
        for runs_nfs, hosts in (False, self._net.hosts), (True, nf_hosts):
            for host in hosts:
                tap = self._stack.enter_context(host.socket(socket.SOCK_RAW, socket.AF_PACKET))
                tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
                tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 8 << 20)
                tap.bind(("eth0", _EVERY_PROTOCOL))
                self._taps[tap] = host.node, runs_nfs
        self._pool = self._stack.enter_context(ThreadPoolExecutor(len(self.kinds)))
        self._server = threading.Thread(target=self._serve)
        self._server.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._server.join()
        for key in self._selector.get_map().values():
            key.fileobj.close()
        self._selector.close()
        self._stack.close()

    def address(self, kind: Kind) -> str:
        ip = self._net[kind.dst].ip
        return hairpin_ip(ip) if kind.src == kind.dst else ip

    def look(self, patience_s: float) -> dict[Kind, Sighting]:
        """Send one packet of every kind. What is still on its way is added to its Sighting by the next look."""
        asked = {b"observed-%09d" % next(self._numbers): (kind, Sighting()) for kind in self.kinds}
        answers = [self._pool.submit(self._ask, kind, marker, patience_s) for marker, (kind, _) in asked.items()]
        for (_, sighting), answer in zip(asked.values(), answers, strict=True):
            sighting.answered = answer.result()
        followed, self._last_look = self._last_look | asked, asked
        for frame in self._frames_so_far():
            if (marker := _MARKER.search(frame.data)) and marker[0] in followed:
                self._enter(frame, *followed[marker[0]])
        return dict(asked.values())

    def _ask(self, kind: Kind, marker: bytes, patience_s: float) -> bool:
        if kind.protocol == "icmp":
            how = socket.SOCK_RAW, socket.AF_INET, socket.IPPROTO_ICMP
            question = bytes(dpkt.icmp.ICMP(type=8, data=dpkt.icmp.ICMP.Echo(id=1 + int(marker[-4:]), data=marker)))
        elif kind.protocol == "udp":
            how, question = (socket.SOCK_DGRAM,), marker.rjust(kind.size)
        else:
            how, question = (socket.SOCK_STREAM,), b"GET /%s HTTP/1.1\r\nHost: soak.example\r\n\r\n" % marker
        with self._net[kind.src].socket(*how) as client, suppress(OSError):
            # Closed with a reset, a connection leaves nothing behind that would send again.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.settimeout(patience_s)
            client.connect((self.address(kind), kind.port or 0))
            client.send(question)
            deadline = time.monotonic() + patience_s
            while time.monotonic() < deadline and (answer := client.recv(65536)):
                if marker in answer and (kind.protocol != "icmp" or answer[20] == 0):
                    return True
        return False

    def _frames_so_far(self) -> list[_Frame]:
        """In order, up to one moment for all taps. A tap that is read later would otherwise show a gap in a trip."""
        end_ns, frames = time.time_ns(), self._frames
        for tap, place in self._taps.items():
            with suppress(BlockingIOError):
                time_ns = 0
                while time_ns <= end_ns:
                    data, ((_, _, stamp),), _, address = tap.recvmsg(2048, 64, socket.MSG_DONTWAIT)
                    seconds, nanoseconds = struct.unpack("ll", stamp)
                    time_ns = seconds * 10**9 + nanoseconds
                    if address[2] != socket.PACKET_OUTGOING:
                        frames.append(_Frame(time_ns, *place, data))
        self._frames = [frame for frame in frames if frame.time_ns > end_ns]
        return sorted(frame for frame in frames if frame.time_ns <= end_ns)

    def _enter(self, frame: _Frame, kind: Kind, sighting: Sighting) -> None:
        packet = dpkt.ethernet.Ethernet(frame.data).data
        role: Role = "question" if socket.inet_ntoa(packet.dst) == self.address(kind) else "answer"
        is_error = isinstance(packet.data, dpkt.icmp.ICMP) and not isinstance(packet.data.data, dpkt.icmp.ICMP.Echo)
        role = "error" if is_error else role
        trip = sighting.trips.setdefault((role, packet.id if kind.protocol == "tcp" else 0), Trip(role))
        if frame.at_nf_host:
            trip.visits.append(Visit(frame.node, int.from_bytes(frame.data[8:10]), frame.data[7]))
        else:
            trip.reached.append(frame.node)

    def _serve(self) -> None:
        while not self._closing.is_set():
            for key, _ in self._selector.select(0.05):
                with suppress(OSError):
                    key.data(key.fileobj)

    def _accept(self, server: socket.socket) -> None:
        connection, _ = server.accept()
        # The client's reset may be lost in a fault.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option in socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT:
            connection.setsockopt(socket.IPPROTO_TCP, option, 1)
        self._selector.register(connection, selectors.EVENT_READ, self._respond)

    def _respond(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        with connection:
            if marker := _MARKER.search(connection.recv(4096)):
                connection.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(marker[0]), marker[0]))


def _echo(server: socket.socket) -> None:
    server.sendto(*server.recvfrom(65536))
