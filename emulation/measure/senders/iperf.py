"""Measures a flow with iperf 2 over UDP. Its `--trip-times` gives the one-way delay, read at the receiver."""

import math
import os
import random
import re
import signal
import socket
import struct
import subprocess
import time
from array import array
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError
from emulation.measure.senders.sockets import arrivals, force_buffers_of, open_watcher
from emulation.measure.senders.streams import (
    HEADER_BYTES,
    Endpoint,
    Observation,
    Packets,
    Report,
    StreamSpec,
    Unmeasured,
)
from emulation.network.hosts import STAY_LOCAL_MARK
from emulation.system.containment import end_processes, last_lines
from emulation.system.namespaces import NetworkNamespace

LONGEST_GAP_S = 10  # between datagrams. iperf refuses over 60 s, and cannot be stopped during a gap.

_PATIENCE_S = 30
_REPORTER_SLEEP_S, _REPORTER_BACKLOG = 0.5, 500  # a tenth of the datagrams that iperf can buffer
_REPORTER_SLEEP_A_STREAM_S = 0.015  # each result comes that much later, so few streams sleep less
_REPORT_WAIT_S = 3  # for a receiver to report by itself, after the last datagram is due
_STRAGGLER_WAIT_S = 1  # after which a last datagram that has not come is lost
_WATCHED_EVERY_S = 0.5
_REPORT = re.compile(r"(-?\d+)/ *(\d+) +\(.*?%\) +(-?[\d.]+)/[-\d.]+/([-\d.]+)/[-\d.]+ ms")  # lost, total, mean, most
_DATAGRAM = struct.Struct("!28xiII")  # after IP and UDP: its number, negative if it is the last, and when it was sent


def read_result(
    sender_output: str, receiver_output: str, closed_by_us: bool = False, watched_ms: Sequence[float] = ()
) -> Report:
    """A missing report means that nothing arrived: everything is lost and there is no delay, never a zero.

    iperf times the first datagram in user space, while it is still starting, so that one is taken out of the mean.
    It is the slowest, unless `watched_ms`, the kernel's delay for each datagram in turn, shows that another was.
    iperf 2.2 counts it as taking no time at all, which `watched_ms` shows too.
    """
    sent = _datagrams_sent(sender_output)
    if not (reports := list(_REPORT.finditer(receiver_output))):
        return Report(sent, sent, None)
    report = reports[-1]
    lost, total, mean_ms, first_ms = max(0, int(report[1])), int(report[2]), float(report[3]), float(report[4])
    if len(watched_ms) > 1 and max(watched_ms[1:]) > first_ms - 0.002:
        first_ms = watched_ms[0]
    # A closing datagram of ours stood in for a lost one, and took no time.
    sum_ms, lost = mean_ms * (total - lost), lost + closed_by_us
    if (received := total - lost) < 1:
        return Report(total, lost, None)
    first_is_timed = not watched_ms or sum_ms - sum(watched_ms[1:]) > first_ms / 2
    if received == 1:
        return Report(total, lost, sum_ms if first_is_timed else watched_ms[0])
    return Report(total, lost, (sum_ms - first_ms if first_is_timed else sum_ms) / (received - 1))


def _datagrams_sent(sender_output: str) -> int:
    if (count := re.search(r"Sent (\d+) datagrams", sender_output)) is None:
        raise ClusprError(f"iperf sent nothing: {' '.join(sender_output.split())[-300:]}")
    return int(count[1]) - 1  # it counts one too many


class Stream:
    """One sender and one receiver. `rate_mbps` counts whole frames, as links and NFs do.

    Asked for frequent reports, iperf counts a datagram again after each pause. So a socket beside it watches them.
    """

    def __init__(
        self, source: Endpoint, destination: Endpoint, rate_mbps: float, directory: Path, size_bytes: int
    ) -> None:
        self._source, self._destination, self._size_bytes = source, destination, size_bytes
        self.interval_s = self._size_bytes * 8 / (rate_mbps * 1e6)
        name = f"iperf-{destination.ip}-{destination.port}"
        self._logs = directory / f"{name}.sender", directory / f"{name}.receiver"
        self._processes: list[subprocess.Popen[Any]] = []
        self._numbers, self._sent_at, self._delays_s = array("i"), array("d"), array("f")
        self._calm = self._closed_by_us = self._last_has_come = False
        self._watched_at = self._starts_at = self._ends_at = self._busy_until = self._longest_s = 0.0
        self.reporter_sleep_s = _REPORTER_SLEEP_S
        self._report_by: float | None = None

    def listen(self) -> None:
        """The receiver gets no time limit. In iperf 2.1.8 one above 4,295 s wraps round, and ends it early."""
        here = self._destination
        self._watcher = open_watcher(here.namespace, here.ip, here.port)
        self._receiver = self._start(here.namespace, ["-s", "-B", here.ip, "-P", "1", "-w", "4M"], self._logs[1])

    def await_listening(self) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while "listening" not in self._logs[1].read_text():
            if self._receiver.poll() is not None or time.monotonic() > deadline:
                raise ClusprError(f"iperf could not listen: {last_lines(self._logs[1])}")
            time.sleep(0.005)
        # The kernel stamps each datagram on arrival, so a receiver that is kept waiting needs only the room.
        force_buffers_of(self._receiver.pid)

    def send(self, at: float, duration_s: float, path_delay_s: float = 0) -> None:
        """`at` is a time of the wall clock."""
        here, payload_bits = self._source, 8 * (self._size_bytes - HEADER_BYTES)
        options = ["-c", self._destination.ip, "-B", f"{here.ip}:{here.port}", "-t", f"{max(duration_s, 0.01):.3f}"]
        options += ["-b", str(max(1, int(payload_bits / self.interval_s))), "--trip-times"]
        # Otherwise the sender repeats its last datagram every 10 ms until a reply is back, far above its rate.
        options += ["--no-udp-fin"]
        options += ["--txstart-time", f"{at:.6f}"]
        self._sender = self._start(here.namespace, options, self._logs[0])
        self._starts_at, self._ends_at, self._path_delay_s = at, at + duration_s, path_delay_s

    def stop(self) -> None:
        if (now := time.time()) < self._ends_at:
            self._ends_at = now
            self._sender.send_signal(signal.SIGINT)

    def calm(self) -> None:
        """Slow down the reporter thread of both iperfs, once they have started it.

        That thread, the second, only adds up what the others recorded. It wakes every 16 ms, and for 720 flows
        that alone would take more than a core. Timer slack lets it sleep for longer.
        """
        slack_ns = int(min(self.reporter_sleep_s, _REPORTER_BACKLOG * self.interval_s) * 1e9)
        for process in self._processes:
            if not self._calm and process.poll() is None:
                if len(threads := os.listdir(f"/proc/{process.pid}/task")) < 2:
                    return
                with suppress(OSError):
                    Path(f"/proc/{threads[1]}/timerslack_ns").write_text(str(slack_ns))
        self._calm = True

    def advance(self) -> Packets | None:
        """Call often after `send`. Returns what was measured, once the receiver has reported or never will."""
        if self._ends_at <= self._starts_at:
            self.close()
            return Packets((), (), ())
        self.calm()
        if (now := time.time()) >= self._watched_at + _WATCHED_EVERY_S:
            self._watch()
        if now < self._ends_at:
            return None
        if self._sender.poll() is None:
            if now > self._ends_at + _PATIENCE_S + 2 * self.interval_s:
                raise ClusprError("iperf's senders did not finish")
            return None
        if self._report_by is None:
            self._report_by = now + 1.5 * self._path_delay_s + _REPORT_WAIT_S
            # An event may just have made the path several times as long.
            self._busy_until = now + max(5 * self._path_delay_s, 1.5 * self._longest_s)
        if self._receiver.poll() is None:
            self._watch()
            last_is_lost = not self._last_has_come and now > self._busy_until + _STRAGGLER_WAIT_S
            is_overdue = now >= self._report_by
            if (last_is_lost or is_overdue) and not self._closed_by_us and self._close_receiver():
                self._report_by = now + _PATIENCE_S
                return None
            if not is_overdue and (self._numbers or not last_is_lost):
                return None
        self._watch()
        self.close()
        return self._packets()

    def close(self) -> None:
        if self._processes:
            end_processes(self._processes)
            self._watcher.close()

    def _watch(self) -> None:
        self._watched_at = time.time()
        for start, arrived_at in arrivals(self._watcher):
            if len(start) >= _DATAGRAM.size:
                number, seconds, microseconds = _DATAGRAM.unpack_from(start)
                self._numbers.append(abs(number))
                self._sent_at.append(seconds + microseconds / 1e6)
                self._delays_s.append(arrived_at - self._sent_at[-1])
                self._last_has_come |= number < 0
                self._longest_s = max(self._longest_s, self._delays_s[-1])
                self._busy_until = max(self._busy_until, arrived_at)

    def _packets(self) -> Packets:
        """Without the first datagram, which iperf sends before its start."""
        outputs = (log.read_text() for log in self._logs)
        result = read_result(next(outputs), next(outputs), self._closed_by_us, [1000 * each for each in self._delays_s])
        count = max(0, result.sent - 1)
        sent_at = array("d", (self._ends_at - (count - 1 - place) * self.interval_s for place in range(count)))
        delays_s, highest, reordered = array("f", [math.nan]) * count, 0, 0
        for number, at, delay_s in zip(self._numbers, self._sent_at, self._delays_s, strict=True):
            if 2 <= number <= result.sent:
                sent_at[number - 2], delays_s[number - 2] = at, delay_s
                reordered, highest = reordered + (number < highest), max(highest, number)
        unsent = max(0, int((self._ends_at - self._starts_at) / self.interval_s) - result.sent)
        return Packets(sent_at, delays_s, [self._size_bytes] * count, unsent, reordered, by_iperf=result)

    def _close_receiver(self) -> bool:
        """The sender's closing datagram was lost, so hand the receiver one from within its own host."""
        if (connected := re.search(r"connected with ([\d.]+) port (\d+)", self._logs[1].read_text())) is None:
            return False
        self._closed_by_us = True
        peer, last_number = (connected[1], int(connected[2])), _datagrams_sent(self._logs[0].read_text())
        with self._destination.namespace.entered():
            stand_in = socket.socket(type=socket.SOCK_DGRAM)
        with stand_in:
            stand_in.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
            stand_in.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, STAY_LOCAL_MARK)
            stand_in.bind(peer)
            seconds, microseconds = divmod(time.time_ns() // 1000, 1_000_000)
            header = struct.pack("!iIIi", -last_number, seconds, microseconds, -1)
            address = self._destination.ip, self._destination.port
            stand_in.sendto(header.ljust(self._size_bytes - HEADER_BYTES, b"\0"), address)
        return True

    def _start(self, namespace: NetworkNamespace, options: list[str], log: Path) -> "subprocess.Popen[Any]":
        common = ["iperf", "-u", "-e", "-p", str(self._destination.port), "-l", str(self._size_bytes - HEADER_BYTES)]
        # Its timers follow from this interval. Without it the sender's overflow at 4,295 s too, and the receiver
        # counts a datagram again whenever the next takes over 4 s.
        common += ["-i", "2000"]
        with log.open("w") as output:
            self._processes.append(namespace.spawn(common + options, stdout=output, stderr=output))
        return self._processes[-1]


class Iperf:
    """A `Sender` of constant UDP, with two processes a stream."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._listening: dict[int, Stream] = {}
        self._sending: dict[int, Stream] = {}

    def prepare(self, streams: Sequence[StreamSpec]) -> float:
        for spec in streams:
            ends = spec.source, spec.destination
            self._listening[spec.number] = Stream(*ends, spec.rate_mbps, self._directory, spec.size_bytes)
        return _listen([self._listening[spec.number] for spec in streams])

    def start(self, streams: Sequence[StreamSpec], at: float) -> None:
        started = [self._listening.pop(spec.number) for spec in streams]
        self._sending |= {spec.number: stream for spec, stream in zip(streams, started, strict=True)}
        for position, (spec, stream) in enumerate(zip(streams, started, strict=True)):
            # Real flows are not in step, and these would all send in the same instant.
            offset_s = random.Random(spec.seed).uniform(0, min(spec.interval_s, spec.duration_s / 5))
            stream.reporter_sleep_s = min(_REPORTER_SLEEP_S, _REPORTER_SLEEP_A_STREAM_S * len(self._sending))
            stream.send(at + offset_s, spec.duration_s - offset_s, spec.path_delay_s)
            started[max(0, position - 10)].calm()  # as we go, or those that have started would slow the rest

    def stop(self) -> None:
        for stream in self._sending.values():
            stream.stop()

    def finished(self) -> dict[int, Observation]:
        results: dict[int, Observation] = {}
        for number, stream in self._sending.items():
            try:
                if packets := stream.advance():
                    results[number] = packets
            except ClusprError as error:  # The other flows are still measured.
                stream.close()
                results[number] = Unmeasured(str(error))
        self._sending = {number: stream for number, stream in self._sending.items() if number not in results}
        return results

    def close(self) -> None:
        for stream in *self._listening.values(), *self._sending.values():
            stream.close()


def _listen(streams: Sequence[Stream]) -> float:
    """Returns how long the senders may take to start, which is up to thrice as long as the receivers did."""
    began = time.monotonic()
    for stream in streams:
        stream.listen()
    for stream in streams:
        stream.await_listening()
    return 4 * (time.monotonic() - began) + 0.2
