"""One running function behind its service rate and queues. It is given the time and a frame, and opens no socket."""

from collections import Counter, deque
from collections.abc import Callable

from nf_containers.packets.packet import IP_AT, STAGE_AT, MalformedError, Packet
from nf_containers.runtime.fastpath import FastPath
from nf_containers.runtime.function import NetworkFunction, ProgramFunction, Verdict
from nf_containers.runtime.records import Record, Records
from nf_containers.runtime.settings import Limits
from nf_containers.runtime.table import Table

_COUNTERS = (
    "packets", "bytes", "fast_packets", "queue_drops", "verdict_drops", "malformed", "errors", "send_drops",
    "log_lines_lost",
)  # fmt: skip


class Instance:
    """A function judges each frame on arrival. What it passes leaves when the rate and the delay allow."""

    def __init__(
        self,
        function: NetworkFunction,
        limits: Limits,
        rate_mbps: float,
        delay_ms: float,
        send: Callable[[bytes], object],
    ) -> None:
        self.judging: bytes | None = None
        self._function = function
        self._counters = function.counters
        self._counters.update(dict.fromkeys(_COUNTERS, 0))
        self._send = send
        self._s_per_byte = 8 / (rate_mbps * 1e6)
        self._burst_s = limits.burst_bytes * self._s_per_byte
        self._queue_s = limits.queue_bytes * self._s_per_byte
        self._delay_s = delay_ms / 1000
        # For each direction: a token bucket, kept as the time at which it will be full again, and the frames that wait.
        self._full_s = [0.0, 0.0]
        self._waiting: tuple[deque[tuple[float, bytes]], ...] = deque(), deque()
        self._records = Records()
        self._fragment_ports: Table[tuple[int, int]] = Table(limit=1024, idle_s=30)
        self.fast_path = None if delay_ms else FastPath(self._full_s, self._s_per_byte, self._burst_s)

    def take(self, frame: bytes, now_s: float) -> None:
        """Queue or drop one frame. Call `release` next."""
        self._counters["packets"] += 1
        self._counters["bytes"] += len(frame)
        if len(frame) < IP_AT:
            self._counters.update(malformed=1, verdict_drops=1)
            return
        record = self._records.of(frame, now_s)
        record.packets += 1
        direction = frame[STAGE_AT] & 1
        full_s = max(self._full_s[direction], now_s) + len(frame) * self._s_per_byte
        wait_s = max(full_s - now_s - self._burst_s, 0.0)
        if wait_s > self._queue_s:
            record.queue_drops += 1
            self._counters["queue_drops"] += 1
            return
        self._full_s[direction] = full_s

        self.judging = frame
        try:
            verdict = self._judge(frame, record, now_s)
        except MalformedError:
            verdict = None
            self._counters["malformed"] += 1
        except Exception as error:  # A fault in a function costs one packet, not every flow of the instance.
            verdict = None
            self._report(error, frame, now_s)
        self.judging = None
        if verdict is None:
            record.verdict_drops += 1
            self._counters["verdict_drops"] += 1
            return
        for passed in verdict if isinstance(verdict, list) else (verdict,):
            self._waiting[direction].append((now_s + wait_s + self._delay_s, passed))

    def release(self, now_s: float) -> float | None:
        """Send the frames that are due, and return the time at which the next one is."""
        next_s = None
        for waiting in self._waiting:
            while waiting and waiting[0][0] <= now_s:
                try:
                    self._send(waiting.popleft()[1])
                except OSError:
                    self._counters["send_drops"] += 1
            if waiting and (next_s is None or waiting[0][0] < next_s):
                next_s = waiting[0][0]
        return next_s

    def stats(self, socket_drops: int = 0) -> dict[str, object]:
        """Safe to call from another thread."""
        counters = Counter(self._function.read_counters() | {"waiting": sum(map(len, self._waiting))})
        if self.fast_path:
            counters.update(self.fast_path.collect())
        stats = {"counters": dict(counters), "flows": self._records.rows(), "socket_drops": socket_drops}
        if isinstance(self._function, ProgramFunction):
            self._function.amend_stats(stats)
        return stats

    def _judge(self, frame: bytes, record: Record, now_s: float) -> Verdict:
        packet = Packet(frame, now_s)
        if packet.is_fragment:
            self._share_ports(packet)
        verdict = self._function.process(packet)
        if isinstance(verdict, bytes):
            fast_path = self.fast_path
            if fast_path and fast_path.can_repeat(packet, verdict) and (shortcut := self._function.shortcut(packet)):
                fast_path.learn(packet, verdict, shortcut, record)
        elif verdict is not None and not (isinstance(verdict, list) and all(isinstance(f, bytes) for f in verdict)):
            raise TypeError(f"process must return bytes, a list of bytes or None, not {verdict!r:.60}")
        return verdict

    def _share_ports(self, fragment: Packet) -> None:
        """Only a datagram's first fragment holds its ports. Lend them to the others, so that all fare alike."""
        identifier = fragment.frame[IP_AT + 4 : IP_AT + 6]
        key = fragment.frame[STAGE_AT:IP_AT], fragment.src, fragment.dst, fragment.protocol, identifier
        if not fragment.fragment_offset:
            self._fragment_ports.put(key, (fragment.src_port, fragment.dst_port), fragment.time_s)
        elif ports := self._fragment_ports.get(key, fragment.time_s):
            fragment.src_port, fragment.dst_port = ports
        else:
            raise MalformedError("a fragment whose first part has not come")

    def _report(self, error: Exception, frame: bytes, now_s: float) -> None:
        self._counters["errors"] += 1
        if self._counters["errors"] == 1:
            import traceback

            traceback.print_exception(error)
        self._function.log("error", Packet(frame, now_s), error=f"{type(error).__name__}: {error}")
