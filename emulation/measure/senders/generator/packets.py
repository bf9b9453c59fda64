"""Sends and receives every UDP flow and replayed capture of a run, in one loop.

The kernel stamps each packet as it arrives, so receivers are read only now and then, and a packet costs one wake-up
at most. Sender and receiver share a clock, so a packet need carry nothing but its number.
"""

import heapq
import math
import random
import select
import socket
import struct
import time
from abc import ABC, abstractmethod
from array import array
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from cluspr.wiring import GATEWAY_MAC
from emulation.measure.senders.generator.captures import Capture, read_capture
from emulation.measure.senders.sockets import ETHERTYPE_IPV4, INTERFACE, arrivals, open_socket, open_watcher
from emulation.measure.senders.streams import HEADER_BYTES, Packets, StreamSpec

# A flow's first packet makes every switch on its way work out its rules, so an uncounted one goes ahead.
PRIMER_GAP_S = 0.002

_SHORTEST_SLEEP_S, _LONGEST_SLEEP_S = 0.0002, 0.02
# Packets that leave together share their wake-ups all along their way. In the scenario's time, and on the wall clock.
_DILATED_SLEEP_S, _LONGEST_DILATED_SLEEP_S = 0.00007, 0.003
_GIVE_UP_AFTER_S = 1.0
_PACKETS_A_READ, _LONGEST_READ_GAP_S, _LAST_READS_GAP_S = 16, 1.0, 0.1
_READS_A_TURN = 16
_ETHERNET_BYTES = 14
_LABEL = struct.Struct("!II")


class Stream(ABC):
    def __init__(self, spec: StreamSpec, sender: socket.socket, receiver: socket.socket) -> None:
        self.spec, self.sender, self.receiver, self.random = spec, sender, receiver, random.Random(spec.seed)
        self.sent_at, self.delays_s, self.lateness_s = array("d"), array("f"), array("f")
        self.sizes_bytes = array("H")
        self.ends_at = math.inf
        self.sending = True
        self._arrived = self._reordered = self._unsent = 0
        self._highest, self._longest_s = -1, spec.path_delay_s

    @abstractmethod
    def prime(self) -> None: ...

    @abstractmethod
    def gap_s(self) -> float:
        """The time from the packet just sent to the next."""

    @abstractmethod
    def _transmit(self, number: int) -> None:
        """Send a packet, and note its size and the time."""

    @abstractmethod
    def _number_of(self, start: bytes) -> int | None:
        """Which of our packets has arrived, from its first bytes."""

    def begin(self, at: float) -> float:
        """Return when the first packet is due. Flows are not in step, and even the slowest sends one."""
        self.ends_at = at + self.spec.duration_s
        if self.spec.kind == "poisson":  # or all flows together would start with a surge
            return at + self.gap_s() % self.spec.duration_s
        return at + self.random.uniform(0, min(self.spec.interval_s, self.spec.duration_s))

    def send(self, due: float, now: float) -> float:
        """Return when the next packet is due."""
        if now - due > _GIVE_UP_AFTER_S:
            self._unsent += 1
        else:
            self.delays_s.append(math.nan)
            self.lateness_s.append(now - due)
            try:  # noqa: SIM105 - suppress() would cost as much again
                self._transmit(len(self.sent_at))
            except OSError:
                pass  # The host dropped it, so it will count as lost.
        return due + self.gap_s()

    def read(self, now: float) -> float | None:
        """Take what has arrived. Returns when to read again, or None if nothing more can be expected."""
        for start, arrived_at in arrivals(self.receiver):
            number = self._number_of(start)
            if number is not None and number < len(self.sent_at) and math.isnan(self.delays_s[number]):
                self.delays_s[number] = delay_s = arrived_at - self.sent_at[number]
                self._arrived += 1
                self._reordered += number < self._highest
                self._highest, self._longest_s = max(self._highest, number), max(self._longest_s, delay_s)
        if now < self.ends_at:
            return min(self.ends_at, now + min(_PACKETS_A_READ * self.spec.interval_s, _LONGEST_READ_GAP_S))
        if self.sending or (self._arrived < len(self.sent_at) and now < self.ends_at + 1.5 * self._longest_s + 1):
            return now + _LAST_READS_GAP_S
        return None

    def close(self) -> Packets:
        self.sender.close()
        self.receiver.close()
        return Packets(self.sent_at, self.delays_s, self.sizes_bytes, self._unsent, self._reordered, self.lateness_s)


class UdpStream(Stream):
    def __init__(self, spec: StreamSpec) -> None:
        super().__init__(spec, open_socket(spec.source.namespace), open_socket(spec.destination.namespace))
        self._address, self._interval_s = (spec.destination.ip, spec.destination.port), spec.interval_s
        self._payload = bytearray(spec.size_bytes - HEADER_BYTES)
        # An earlier run's stragglers may come to the same port.
        self._mark = random.randrange(1, 2**32)
        self.sender.bind((spec.source.ip, spec.source.port))
        self.receiver.bind(self._address)

    def prime(self) -> None:
        with suppress(OSError):
            self.sender.sendto(bytes(_LABEL.size), self._address)

    def gap_s(self) -> float:
        return self._interval_s * (self.random.expovariate(1) if self.spec.kind == "poisson" else 1)

    def _transmit(self, number: int) -> None:
        _LABEL.pack_into(self._payload, 0, self._mark, number)
        self.sizes_bytes.append(self.spec.size_bytes)
        self.sent_at.append(time.time())
        self.sender.sendto(self._payload, self._address)

    def _number_of(self, start: bytes) -> int | None:
        mark, number = _LABEL.unpack_from(start.ljust(_LABEL.size))
        return number if mark == self._mark else None


class CaptureStream(Stream):
    """Plays a capture round and round, at the speed that gives the flow's rate. IP's identifier numbers its packets."""

    def __init__(self, spec: StreamSpec, capture: Capture) -> None:
        receiver = open_watcher(spec.destination.namespace, spec.destination.ip)
        super().__init__(spec, open_socket(spec.source.namespace, socket.AF_PACKET), receiver)
        self._capture, self._position, self._identifier = capture, 0, 0
        self._stretch = capture.rate_mbps / spec.rate_mbps
        self._addresses = socket.inet_aton(spec.source.ip) + socket.inet_aton(spec.destination.ip)
        self._gateway = INTERFACE, ETHERTYPE_IPV4, 0, 0, bytes.fromhex(GATEWAY_MAC.replace(":", ""))
        self._under_way: dict[tuple[int, int], int] = {}

    def prime(self) -> None:
        """NFs are to see the capture's packets and no others."""

    def gap_s(self) -> float:
        return self._capture.packets[self._position - 1].gap_s * self._stretch

    def _transmit(self, number: int) -> None:
        packet = self._capture.packets[self._position]
        self._position = (self._position + 1) % len(self._capture.packets)
        if not packet.offset:  # a datagram's fragments share its identifier
            self._identifier = self._identifier % 0xFFFF + 1
        data = packet.addressed(self._addresses, self._identifier)
        self._under_way[self._identifier, packet.offset] = number
        self.sizes_bytes.append(len(data) + _ETHERNET_BYTES)
        self.sent_at.append(time.time())
        self.sender.sendto(data, self._gateway)

    def _number_of(self, start: bytes) -> int | None:
        return self._under_way.pop((int.from_bytes(start[4:6]), int.from_bytes(start[6:8]) & 0x1FFF), None)


class Loop:
    """Three heaps of (time, stream's number) say whose primer, packet and read come next."""

    def __init__(self, control: Connection) -> None:
        self._control, self._shortest_sleep_s = control, _SHORTEST_SLEEP_S
        self._captures: dict[str, Capture] = {}
        self._streams: dict[int, Stream] = {}
        self._primers: list[tuple[float, int]] = []
        self._sends: list[tuple[float, int]] = []
        self._reads: list[tuple[float, int]] = []

    def turn(self) -> None:
        streams, sends, reads, now = self._streams, self._sends, self._reads, time.time()
        while self._primers and self._primers[0][0] <= now:
            if stream := streams.get(heapq.heappop(self._primers)[1]):
                stream.prime()
        while sends and sends[0][0] <= now:
            due, number = sends[0]
            stream = streams[number]
            if (due := stream.send(due, now)) < stream.ends_at:
                heapq.heapreplace(sends, (due, number))
            else:
                heapq.heappop(sends)
                stream.sending = False
        for _ in range(_READS_A_TURN):
            if not reads or reads[0][0] > now:
                break
            number = heapq.heappop(reads)[1]
            if (again := streams[number].read(now)) is None:
                self._control.send({number: streams.pop(number).close()})
            else:
                heapq.heappush(reads, (again, number))
        # Reads can wait for the next packet's turn, unless they are behind.
        heaps = (self._primers, sends, reads) if reads and reads[0][0] <= now else (self._primers, sends)
        wake_at = min([now + _LONGEST_SLEEP_S, *(heap[0][0] for heap in heaps if heap)])
        if select.select([self._control], [], [], max(self._shortest_sleep_s, wake_at - time.time()))[0]:
            self._obey(self._control.recv())

    def _obey(self, command: Any) -> None:
        match command:
            case "set up", (paths, clock):
                self._shortest_sleep_s = min(
                    max(_SHORTEST_SLEEP_S, clock.wall_delay(_DILATED_SLEEP_S)), _LONGEST_DILATED_SLEEP_S
                )
                self._captures = {path: read_capture(path) for path in paths}
            case "prepare", specs:
                self._control.send(self._prepare(specs))
            case ("stop",):
                now = time.time()
                self._sends.clear()
                for each in self._streams.values():
                    each.sending, each.ends_at = False, min(each.ends_at, now)
                self._reads[:] = sorted((now, number) for _, number in self._reads)
            case "start", (numbers, at):
                now = time.time()
                for position, number in enumerate(numbers):
                    first_due = self._streams[number].begin(at)
                    heapq.heappush(self._primers, (now + position * PRIMER_GAP_S, number))
                    heapq.heappush(self._sends, (first_due, number))
                    heapq.heappush(self._reads, (first_due, number))

    def _prepare(self, specs: list[StreamSpec]) -> str | None:
        for spec in specs:
            try:
                stream = CaptureStream(spec, self._captures[spec.capture]) if spec.capture else UdpStream(spec)
            except OSError as error:
                return f"cannot send to {spec.destination.ip}, port {spec.destination.port}: {error.strerror}"
            self._streams[spec.number] = stream
        return None


def serve(control: Connection) -> None:
    loop = Loop(control)
    while True:
        loop.turn()
