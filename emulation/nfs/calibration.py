"""Measures what one instance of an NF type can do on this machine."""

import math
import os
import socket
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cluspr.errors import ClusprError, InputError
from cluspr.model import NFType
from emulation.nfs.bench import SERVER_IP, Bench, running_bench, running_on

_UDP_HEADERS_BYTES = 14 + 20 + 8
_UDP_PORT, _WEB_PORT = 5001, 80
_DELAY_SAMPLES, _DELAY_GAP_S = 100, 0.002
# What has not come out this soon after a trial sits in a buffer, which a longer trial would overflow.
_GRACE_S = 0.02
_LOWEST_PPS, _PRECISION = 100, 0.05
_TRIES = 2  # One stall of the machine should not halve the result.
_LOADS = 0, 0.25, 0.5, 0.75  # at which processor time is measured, as shares of the loss-free rate
_CHUNK = bytes(1 << 16)


@dataclass(frozen=True, slots=True)
class Calibration:
    """Rates count Ethernet frames, as an instance's own limit does.

    `web_mbps` is given for a program that terminates web connections, and which UDP would merely pass by.
    Its processor time is about that of `idle_cores`, and of `cores_per_mbps` more for each Mbit/s.
    """

    name: str
    idle_cores: float
    cores_per_mbps: float
    loss_free_mbps: float
    is_senders_limit: bool
    web_mbps: float | None
    delay_ms: float
    memory_mb: float

    def nf_type(self) -> NFType:
        rate_mbps = float(f"{min(self.loss_free_mbps, self.web_mbps or math.inf):.3g}")
        memory_gb = math.ceil(self.memory_mb / 1024 * 1000) / 1000
        cores, cores_per_mbps = round(self.idle_cores, 3), float(f"{self.cores_per_mbps:.3g}")
        return NFType(self.name, cores, memory_gb, rate_mbps, round(self.delay_ms, 3), cores_per_mbps)


def calibrate(
    name: str,
    config: Path | None = None,
    *,
    cores: int = 1,
    payload_bytes: int = 1400,
    trial_s: float = 1.0,
    announce: Callable[[str], None] = lambda _: None,
) -> Calibration:
    """The instance gets `cores` processors, and the traffic the others if there are any. Needs root."""
    processors = sorted(os.sched_getaffinity(0))
    if cores > len(processors):
        raise InputError(f"--cores is {cores}, but this machine has {len(processors)}")
    with (
        running_bench(name, config, set(processors[-cores:])) as bench,
        running_on({*(processors[:-cores] or processors)}),
    ):
        with bench.client.entered():
            sender = socket.socket(type=socket.SOCK_DGRAM)
        with bench.server.entered():
            receiver = socket.socket(type=socket.SOCK_DGRAM)
        with sender, receiver:
            receiver.bind((SERVER_IP, _UDP_PORT))
            sender.connect((SERVER_IP, _UDP_PORT))
            trials = _UdpTrials(bench, sender, receiver, payload_bytes, trial_s, announce)
            delay_ms = trials.delay_ms()
            loss_free_mbps, is_senders_limit = trials.highest_loss_free_mbps()
            idle_cores, cores_per_mbps = fit_cores([trials.cores_at(share * loss_free_mbps) for share in _LOADS])
        web_mbps = None
        if download := _download(bench, 2 * trial_s):
            web_mbps, web_cores = download
            cores_per_mbps = max(cores_per_mbps, (web_cores - idle_cores) / web_mbps if web_mbps else 0)
        bench.check_alive()
        memory_mb = sum(each.memory_info().rss for each in bench.processes()) / 2**20
    return Calibration(
        name, idle_cores, cores_per_mbps, loss_free_mbps, is_senders_limit, web_mbps, delay_ms, memory_mb
    )


def fit_cores(samples: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The cores at no load and for each Mbit/s, of the straight line nearest to these pairs of Mbit/s and cores."""
    rates_mbps, cores = zip(*samples, strict=True)
    line = statistics.linear_regression(rates_mbps, cores)
    if line.intercept < 0:
        line = statistics.linear_regression(rates_mbps, cores, proportional=True)
    return (line.intercept, line.slope) if line.slope > 0 else (statistics.fmean(cores), 0.0)


class _UdpTrials:
    def __init__(
        self,
        bench: Bench,
        sender: socket.socket,
        receiver: socket.socket,
        payload_bytes: int,
        trial_s: float,
        announce: Callable[[str], None],
    ) -> None:
        self._bench, self._sender, self._receiver = bench, sender, receiver
        self._payload = (b"0123456789" * payload_bytes)[:payload_bytes]  # as iperf's
        self._trial_s, self._announce = trial_s, announce
        self._mbit_a_packet = (payload_bytes + _UDP_HEADERS_BYTES) * 8 / 1e6

    def delay_ms(self) -> float:
        """The median time that a datagram takes through the idle instance."""
        self._receiver.settimeout(5)
        delays_s = []
        for _ in range(_DELAY_SAMPLES):
            time.sleep(_DELAY_GAP_S)
            sent_s = time.perf_counter()
            try:
                self._sender.send(self._payload)
                self._receiver.recv(len(self._payload))
            except OSError:
                self._bench.check_alive()
                raise ClusprError(
                    f"the NF does not pass UDP to {SERVER_IP} port {_UDP_PORT}, which is what measures it. "
                    "Give it rules that do, with --nf-config."
                ) from None
            delays_s.append(time.perf_counter() - sent_s)
        return statistics.median(delays_s) * 1000

    def highest_loss_free_mbps(self) -> tuple[float, bool]:
        """By bisection, as in RFC 2544. Also whether it kept up with all that the sender could offer."""
        high_pps, delivered_pps = self._trial(math.inf)
        if delivered_pps >= high_pps:
            return high_pps * self._mbit_a_packet, True
        # What came through the flood is the first guess. Trials far above it would only fill buffers.
        low_pps, guess_pps = 0.0, max(delivered_pps, _LOWEST_PPS)
        while high_pps - low_pps > _PRECISION * high_pps:
            if (wanted_pps := min(1.5 * low_pps or guess_pps, (low_pps + high_pps) / 2)) < _LOWEST_PPS:
                raise ClusprError(f"the NF loses or holds back packets even at {high_pps:.0f} a second")
            trials = (self._trial(wanted_pps) for _ in range(_TRIES))
            if any(delivered >= sent > wanted_pps * (1 - _PRECISION) for sent, delivered in trials):
                low_pps = wanted_pps
            else:
                high_pps = wanted_pps
        return low_pps * self._mbit_a_packet, False

    def cores_at(self, wanted_mbps: float) -> tuple[float, float]:
        """The Mbit/s that were sent, and the cores that the instance kept busy meanwhile."""
        self._drain()
        before_s, sent_pps = self._bench.processor_s(), 0.0
        if wanted_mbps:
            sent_pps, _ = self._trial(wanted_mbps / self._mbit_a_packet)
        else:
            time.sleep(self._trial_s)
        return sent_pps * self._mbit_a_packet, max(self._bench.processor_s() - before_s, 0) / self._trial_s

    def _drain(self) -> int:
        """Wait until the last trial's packets are through. Returns how many have come so far."""
        received = -1
        while received != (received := _received(self._bench)[1]):
            time.sleep(_GRACE_S)
        return received

    def _trial(self, wanted_pps: float) -> tuple[float, float]:
        """The packets a second that were sent, and that came through. The kernel counts those, so none is read."""
        before = self._drain()
        send, payload, clock = self._sender.send, self._payload, time.perf_counter
        sent, started_s = 0, clock()
        while (elapsed_s := clock() - started_s) < self._trial_s:
            if sent < elapsed_s * wanted_pps:
                with suppress(OSError):  # which a rejection causes
                    send(payload)
                sent += 1
            elif sent / wanted_pps - elapsed_s > 0.001:
                time.sleep(0.0005)
        time.sleep(_GRACE_S)
        lost = sent - (_received(self._bench)[1] - before)
        self._bench.check_alive()
        self._announce(f"{sent / elapsed_s * self._mbit_a_packet:7.1f} Mbit/s: {lost} of {sent} lost or late")
        return sent / elapsed_s, (sent - lost) / elapsed_s


def _received(bench: Bench, at_client: bool = False) -> tuple[int, int]:
    """The bytes and frames that have reached one end."""
    with (bench.client if at_client else bench.server).entered():
        counts = Path("/proc/thread-self/net/dev").read_text().partition("eth0:")[2].split()
    return int(counts[0]), int(counts[1])


def _download(bench: Bench, duration_s: float) -> tuple[float, float] | None:
    """The Mbit/s and the busy cores of one download that cannot be cached, if the NF terminates its connection."""
    with bench.server.entered():
        listener = socket.create_server((SERVER_IP, _WEB_PORT))
    with bench.client.entered():
        client = socket.socket()
    with listener, client, suppress(OSError):
        listener.settimeout(2)
        client.settimeout(2)
        client.connect((SERVER_IP, _WEB_PORT))
        client.sendall(f"GET / HTTP/1.0\r\nHost: {SERVER_IP}\r\n\r\n".encode())
        with listener.accept()[0] as server:
            bench.nf.request_stats()
            bench.nf.await_stats()
            if bench.nf.stats["counters"].get("made"):
                threading.Thread(target=_serve, args=(server, duration_s), daemon=True).start()
                before_s = bench.processor_s()
                before, started_s = _received(bench, at_client=True)[0], time.perf_counter()
                while client.recv(1 << 20) and time.perf_counter() - started_s < duration_s:
                    pass
                size, elapsed_s = _received(bench, at_client=True)[0] - before, time.perf_counter() - started_s
                return size * 8e-6 / elapsed_s, (bench.processor_s() - before_s) / elapsed_s
    return None


def _serve(server: socket.socket, duration_s: float) -> None:
    deadline_s = time.monotonic() + duration_s
    with suppress(OSError):
        server.settimeout(2)
        server.recv(len(_CHUNK))
        server.sendall(b"HTTP/1.0 200 OK\r\nCache-Control: no-store\r\n\r\n")
        while time.monotonic() < deadline_s:
            server.sendall(_CHUNK)
        server.shutdown(socket.SHUT_WR)
