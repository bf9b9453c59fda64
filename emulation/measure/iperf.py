"""Measures a flow with iperf 2 over UDP. Its `--trip-times` gives the one-way delay, read at the receiver."""

import os
import random
import re
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError
from emulation.network.hosts import STAY_LOCAL_MARK
from emulation.system.containment import end_processes, last_lines
from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import processors_awake

FRAME_BYTES = 1400
_HEADER_BYTES = 42  # Ethernet, IPv4 and UDP
_SMALLEST_FRAME_BYTES = 200  # iperf's own header must fit
_FEWEST_FRAMES_PER_S = 2
_PATIENCE_S = 30
_REPORTER_SLEEP_S, _REPORTER_BACKLOG = 0.5, 500  # a tenth of the datagrams that iperf can buffer
REPORT_WAIT_S = 4  # for a receiver to report by itself, after its sender has finished
_REPORT = re.compile(r"(-?\d+)/ *(\d+) +\(.*?%\) +(-?[\d.]+)/[-\d.]+/[-\d.]+/[-\d.]+ ms")  # lost, total, mean


@dataclass(frozen=True, slots=True)
class Endpoint:
    namespace: NetworkNamespace
    ip: str
    port: int


@dataclass(frozen=True, slots=True)
class Result:
    sent: int
    lost: int
    delay_ms: float | None


def frame_bytes(rate_mbps: float) -> int:
    """Slow flows get smaller frames, so that even a short run has some to measure."""
    return max(_SMALLEST_FRAME_BYTES, min(FRAME_BYTES, int(rate_mbps * 125_000 / _FEWEST_FRAMES_PER_S)))


def read_result(sender_output: str, receiver_output: str, closed_by_us: bool = False) -> Result:
    """A missing report means that nothing arrived: everything is lost and there is no delay, never a zero."""
    sent = _datagrams_sent(sender_output)
    if (report := _REPORT.search(receiver_output)) is None:
        return Result(sent, sent, None)
    lost, total, mean_ms = max(0, int(report[1])), int(report[2]), float(report[3])
    if not closed_by_us:
        return Result(total, lost, mean_ms)
    # Our closing datagram stood in for a lost one, and took no time.
    received = total - lost - 1
    return Result(total, lost + 1, mean_ms * (received + 1) / received if received > 0 else None)


def _datagrams_sent(sender_output: str) -> int:
    if (count := re.search(r"Sent (\d+) datagrams", sender_output)) is None:
        raise ClusprError(f"iperf sent nothing: {' '.join(sender_output.split())[-300:]}")
    return int(count[1]) - 1  # it counts one too many


class Stream:
    """One sender and one receiver. `rate_mbps` counts whole frames, as links and NFs do."""

    def __init__(self, source: Endpoint, destination: Endpoint, rate_mbps: float, directory: Path) -> None:
        self._source, self._destination = source, destination
        self._payload_bytes = frame_bytes(rate_mbps) - _HEADER_BYTES
        self.interval_s = frame_bytes(rate_mbps) * 8 / (rate_mbps * 1e6)
        name = f"iperf-{destination.ip}-{destination.port}"
        self._logs = directory / f"{name}.sender", directory / f"{name}.receiver"
        self._closed_by_us = False
        self.processes: list[subprocess.Popen[Any]] = []

    def listen(self, lifetime_s: float) -> None:
        here = self._destination
        options = ["-s", "-B", here.ip, "-P", "1", "-t", f"{lifetime_s + _PATIENCE_S:.0f}"]
        # The kernel stamps each datagram on arrival, so a receiver that is kept waiting needs only the room.
        options += ["-w", "4M"]
        self._receiver = self._start(here.namespace, options, self._logs[1])

    def is_listening(self) -> bool:
        if self._receiver.poll() is not None:
            raise ClusprError(f"iperf could not listen: {last_lines(self._logs[1])}")
        return "listening" in self._logs[1].read_text()

    def send(self, duration_s: float, start: float | None = None) -> None:
        """`start` is a time of the wall clock. Without it, the stream starts now."""
        here = self._source
        options = ["-c", self._destination.ip, "-B", f"{here.ip}:{here.port}", "-t", f"{duration_s:.3f}"]
        options += ["-b", str(max(1, int(self._payload_bytes * 8 / self.interval_s))), "--trip-times"]
        # Otherwise the sender repeats its last datagram every 10 ms until a reply is back, far above its rate.
        options += ["--no-udp-fin"]
        if start is not None:
            options += ["--txstart-time", f"{start:.6f}"]
        self._sender = self._start(here.namespace, options, self._logs[0])

    def calm(self) -> bool:
        """Slow down the reporter thread of both iperfs. Returns False if one has not started it yet.

        That thread, the second, only adds up what the others recorded. It wakes every 16 ms, and for 720 flows
        that alone would take more than a core. Timer slack lets it sleep for longer.
        """
        slack_ns = int(min(_REPORTER_SLEEP_S, _REPORTER_BACKLOG * self.interval_s) * 1e9)
        for process in self.processes:
            if process.poll() is None:
                if len(threads := os.listdir(f"/proc/{process.pid}/task")) < 2:
                    return False
                with suppress(OSError):
                    Path(f"/proc/{threads[1]}/timerslack_ns").write_text(str(slack_ns))
        return True

    def has_sent(self) -> bool:
        return self._sender.poll() is not None

    def has_reported(self) -> bool:
        return self._receiver.poll() is not None or bool(_REPORT.search(self._logs[1].read_text()))

    def result(self) -> Result:
        """Call once the receiver has reported, or has been closed."""
        if self._closed_by_us:
            with suppress(subprocess.TimeoutExpired):
                self._receiver.wait(_PATIENCE_S)
        end_processes(self.processes)
        return read_result(self._logs[0].read_text(), self._logs[1].read_text(), self._closed_by_us)

    def close_receiver(self) -> None:
        """If the sender's closing datagram was lost, hand the receiver one from within its own host.

        Left to time out, iperf 2.1 would count its last datagram again, seconds late, and spoil the mean.
        """
        connected = re.search(r"connected with ([\d.]+) port (\d+)", self._logs[1].read_text())
        if connected is None or self.has_reported():
            return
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
            stand_in.sendto(header.ljust(self._payload_bytes, b"\0"), (self._destination.ip, self._destination.port))

    def _start(self, namespace: NetworkNamespace, options: list[str], log: Path) -> "subprocess.Popen[Any]":
        common = ["iperf", "-u", "-e", "-p", str(self._destination.port), "-l", str(self._payload_bytes)]
        with log.open("w") as output:
            self.processes.append(namespace.spawn(common + options, stdout=output, stderr=output))
        return self.processes[-1]


@contextmanager
def sending(streams: Sequence[Stream], duration_s: float) -> Iterator[list[Result]]:
    """Enter once every stream is sending; all go on for `duration_s`. The results are filled in on leaving."""
    results: list[Result] = []
    try:
        began = time.monotonic()
        for stream in streams:
            stream.listen(duration_s + len(streams) * 0.1)
        _wait_until([stream.is_listening for stream in streams], _PATIENCE_S, "iperf's receivers did not start")
        # Senders wait for each other, so that starting disturbs no one. They take up to thrice as long as receivers.
        first = time.time() + 4 * (time.monotonic() - began) + 0.2
        # Real flows are not in step, and these would all send in the same instant.
        spread_s = min(1.0, 0.1 + len(streams) * 0.002)
        phases = random.Random(0)
        for position, stream in enumerate(streams):
            offset_s = phases.uniform(0, spread_s)
            stream.send(duration_s + spread_s - offset_s, first + offset_s)
            streams[max(0, position - 10)].calm()  # as we go, or those that have started would slow the rest
        _wait_until([stream.calm for stream in streams], _PATIENCE_S, "iperf's senders did not start")
        with processors_awake():
            time.sleep(max(0.0, first + spread_s - time.time()))
            yield results
            time.sleep(max(0.0, first + spread_s + duration_s - time.time()))
        slowest_s = max((stream.interval_s for stream in streams), default=0)
        _wait_until(
            [stream.has_sent for stream in streams], _PATIENCE_S + 2 * slowest_s, "iperf's senders did not finish"
        )
        with suppress(ClusprError):
            _wait_until([stream.has_reported for stream in streams], REPORT_WAIT_S, "")
        for stream in streams:
            stream.close_receiver()
        results += [stream.result() for stream in streams]
    finally:
        end_processes(process for stream in streams for process in stream.processes)


def _wait_until(conditions: Iterable[Callable[[], bool]], timeout_s: float, failure: str) -> None:
    deadline = time.monotonic() + timeout_s
    for condition in conditions:
        while not condition():
            if time.monotonic() > deadline:
                raise ClusprError(failure)
            time.sleep(0.02)
