"""One running function behind its service rate and queues. It is given the time and a frame, and opens no socket."""

from _thread import allocate_lock
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from nf_containers.packets.packet import IP_AT, STAGE_AT, TCP, MalformedError, Packet
from nf_containers.runtime.fair_queue import EXCESS, FairQueue, Priorities
from nf_containers.runtime.fastpath import PROTOCOL_AT, UDP_PAYLOAD_AT, FastPath, datagram_key, segment_key
from nf_containers.runtime.function import NetworkFunction, ProgramFunction, Send, Verdict
from nf_containers.runtime.overload import OverloadWatch
from nf_containers.runtime.records import Offered, Record, Records
from nf_containers.runtime.settings import Limits
from nf_containers.runtime.state_store import StateStore
from nf_containers.runtime.table import Table

_COUNTERS = (
    "packets", "bytes", "fast_packets", "queue_drops", "verdict_drops", "malformed", "errors", "send_drops",
    "log_lines_lost", "unsaved_flows",
)  # fmt: skip
_REPLIES_OVER_S = 30
# In slow motion, busy instances all wake on the same ticks, and so share interrupts and the switch's wake-ups.
_SCENARIO_TICK_S, _LONGEST_TICK_S = 0.0001, 0.003


class Instance:
    """A function judges each frame on arrival. What it passes leaves when the rate and the delay allow.

    The rate, the delay and all times are the wall clock's. The function sees time pass `dilation` times more slowly.
    """

    def __init__(
        self,
        function: NetworkFunction,
        limits: Limits,
        rate_mbps: float,
        delay_ms: float,
        send: Send,
        dilation: float = 1.0,
    ) -> None:
        self.judging: bytes | None = None
        self.booked_mbps: Mapping[int, float] = {}
        self.tick_s = min(_SCENARIO_TICK_S * dilation, _LONGEST_TICK_S) if dilation > 1 else 1e-9
        self._function = function
        self._counters = function.counters
        self._counters.update(dict.fromkeys(_COUNTERS, 0))
        self._send = send
        self._delay_s, self._dilation, self._burst_bytes = delay_ms / 1000, dilation, limits.burst_bytes
        # Each direction has a queue, and then the frames that serve their delay, with the times at which that ends.
        self._queues = [FairQueue(rate_mbps, limits.queue_bytes_at(rate_mbps * dilation)) for _ in range(2)]
        self._delayed: tuple[deque[tuple[float, Verdict]], ...] = deque(), deque()
        self._directions = list(zip(self._queues, self._delayed, strict=True))
        self._records = Records()
        self._fragment_ports: Table[tuple[int, int]] = Table(limit=1024, idle_s=30)
        self._fast_path = FastPath(function, dilation)
        self._find_stream = self._fast_path.streams.get
        self._overload = OverloadWatch(self._offered)
        self._store: StateStore | None = None
        self._asking = allocate_lock()
        self.allow_bursts(True)

    def keep_state_in(self, folder: str, nf_type: str) -> None:
        """Share the function's tables with the instances of its type that use the same folder, now or later."""
        if self._function.movable:
            tables = [self._fragment_ports, *self._function._tables]
            self._store = StateStore(folder, nf_type, tables, self._counters, self._function.log)

    def note_sightings_in(self, descriptor: int) -> None:
        self._records.sightings_fd = descriptor

    def book(self, rates_mbps: Mapping[int, float], priorities: Priorities | None = None) -> None:
        """Name the instance's flows, with their booked rates and priorities. Safe to call from another thread."""
        departed, self.booked_mbps = self.booked_mbps.keys() - rates_mbps.keys(), rates_mbps
        for queue in self._queues:
            queue.book(rates_mbps, priorities or {})
        if self._store:
            self._store.forget(departed)
        if isinstance(self._function, ProgramFunction):
            self._function.book(rates_mbps, priorities or {})
            for flow in departed:
                self._function.forget(flow)

    @contextmanager
    def between_packets(self) -> Iterator[None]:
        """For another thread to change the function. It then sees the next packet of every stream."""
        with self._asking:
            yield
            for stream in self._fast_path.streams.values():
                stream.expires_s = -1.0

    def allow_bursts(self, allowed: bool) -> None:
        """Without bursts, a frame waits whenever another is still being served."""
        for queue in self._queues:
            queue.allow_bursts(self._burst_bytes if allowed else 0)

    def absorbs_pause(self, pause_s: float) -> bool:
        """Whether the burst allowance lets through at once what piles up in such a pause."""
        return self._queues[0].burst_s >= pause_s

    def is_busy_for_all(self, until_s: float) -> bool:
        """Whether a frame that comes before the next is due has to wait. A reply need not, so none must be likely."""
        forward, reply = self._queues
        return forward.waiting > 0 and not forward.burst_s and reply.full_s < until_s - _REPLIES_OVER_S

    def take(self, frame: bytes, now_s: float) -> bool:
        """Send, keep or drop one frame. If it says True, the frame may have been kept: call `release` next."""
        size = len(frame)
        stream = None
        if size >= UDP_PAYLOAD_AT:
            stream = self._find_stream(segment_key(frame) if frame[PROTOCOL_AT] == TCP else datagram_key(frame))
        if stream is not None:
            # Most frames end here, so this repeats the first case of `priority_of` to save the calls.
            queue = self._queues[frame[STAGE_AT] & 1]
            if not queue.waiting:
                full_s = (queue.full_s if queue.full_s > now_s else now_s) + size * queue.s_per_byte
                if full_s - now_s <= queue.calm_s and not self._delay_s:
                    if passed := stream.repeat(frame, size, now_s):
                        queue.full_s = full_s
                        try:
                            self._send(passed)
                        except OSError:
                            self._counters["send_drops"] += 1
                        return False
                    stream = None
            elif queue.can_extend(flow := frame[10] << 8 | frame[11], size):
                if passed := stream.repeat(frame, size, now_s):
                    queue.put(flow, size, EXCESS, passed, stream.record, now_s)
                    return True
                stream = None
        if size < IP_AT:
            self._counters.update(packets=1, bytes=size, malformed=1, verdict_drops=1)
            return False

        flow, direction = frame[10] << 8 | frame[11], frame[STAGE_AT] & 1
        queue, record = self._queues[direction], stream.record if stream else self._records.of(frame, now_s)
        if queue.waiting and queue.full_s <= now_s:
            self.release(now_s)  # If we woke late, this frame must not take a turn that came before it did.
        priority = queue.priority_of(flow, frame[STAGE_AT], size, now_s)
        if priority is not None and size > queue.room_bytes and not queue.make_room(flow, size, priority):
            self._count(record, size)
            record.queue_drops += 1
            return True
        verdict = (stream and stream.repeat(frame, size, now_s)) or self._judge(frame, record, now_s)
        if priority is not None:
            queue.put(flow, size, priority, verdict, record, now_s)
        elif self._delay_s:
            self._delayed[direction].append((now_s + self._delay_s, verdict))
        else:
            self._pass_on(verdict)
        return True

    def release(self, now_s: float) -> float | None:
        """Send the frames that are due, and return the time at which the next one is."""
        next_s = None
        for queue, delayed in self._directions:
            if queue.waiting:
                for served_s, verdict in queue.served_by(now_s):
                    if self._delay_s:
                        delayed.append((served_s + self._delay_s, verdict))
                    else:
                        self._pass_on(verdict)
                if queue.waiting:
                    due_s = queue.due_s() if queue.burst_s else queue.full_s
                    next_s = due_s if next_s is None or due_s < next_s else next_s
            while delayed and delayed[0][0] <= now_s:
                self._pass_on(delayed.popleft()[1])
            if delayed and (next_s is None or delayed[0][0] < next_s):
                next_s = delayed[0][0]
        return next_s

    def stats(self, socket_drops: int = 0) -> dict[str, Any]:
        """Safe to call from another thread."""
        counters = Counter(self._function.read_counters())
        counters.update(self._fast_path.collect())
        counters.update(
            packets=counters["fast_packets"],
            bytes=counters.pop("fast_bytes", 0),
            queue_drops=self._queue_drops(),
            waiting=sum(queue.waiting for queue in self._queues) + sum(map(len, self._delayed)),
        )
        stats = {"counters": dict(counters), "flows": self._records.rows(), "socket_drops": socket_drops}
        if isinstance(self._function, ProgramFunction):
            self._function.amend_stats(stats)
        return stats

    def troubles(self, now_s: float) -> dict[str, object]:
        """What the controller should know, if anything. Call about once a second, from any one thread."""
        overload = self._overload.check(self._queue_drops(), self.booked_mbps, now_s)
        unsaved = sorted(self._store.unsaved_flows.copy()) if self._store else []
        return {name: value for name, value in (("overload", overload), ("unmovable_flows", unsaved)) if value}

    def _queue_drops(self) -> int:
        return sum(queue.drops for queue in self._queues)

    def _offered(self) -> dict[tuple[int, int], Offered]:
        self._fast_path.collect()
        return self._records.offered_by_flow_and_direction()

    def _count(self, record: Record, size: int) -> None:
        self._counters["packets"] += 1
        self._counters["bytes"] += size
        record.packets += 1
        record.bytes += size

    def _pass_on(self, verdict: Verdict) -> None:
        for frame in (verdict,) if isinstance(verdict, bytes) else verdict or ():
            try:
                self._send(frame)
            except OSError:
                self._counters["send_drops"] += 1

    def _judge(self, frame: bytes, record: Record, now_s: float) -> Verdict:
        self._count(record, len(frame))
        self.judging, verdict = frame, None
        try:
            with self._asking:
                verdict = self._ask_function(Packet(frame, now_s / self._dilation), record, now_s)
        except MalformedError:
            self._counters["malformed"] += 1
        except Exception as error:  # A fault in a function costs one packet, not every flow of the instance.
            self._report(error, frame)
        if self._store:
            self._store.end()
        self.judging = None
        if verdict is None:
            record.verdict_drops += 1
            self._counters["verdict_drops"] += 1
        return verdict

    def _ask_function(self, packet: Packet, record: Record, now_s: float) -> Verdict:
        if self._store:
            self._store.begin(packet)
        record.has_tcp |= packet.protocol == TCP
        if packet.is_fragment:
            self._share_ports(packet)
        opposite = self._fast_path.before(packet)
        verdict = self._function.process(packet)
        frames = verdict if isinstance(verdict, list) else [verdict]
        if verdict is not None and not all(isinstance(frame, bytes) for frame in frames):
            raise TypeError(f"process must return bytes, a list of bytes or None, not {verdict!r:.60}")
        self._fast_path.after(packet, opposite, verdict, record, now_s)
        return verdict

    def _share_ports(self, fragment: Packet) -> None:
        """Only a datagram's first fragment holds its ports. Lend them to the others, so that all fare alike."""
        identifier = fragment.frame[IP_AT + 4 : IP_AT + 6]
        visit = fragment.flow, fragment.position, fragment.is_reply
        key = *visit, fragment.src, fragment.dst, fragment.protocol, identifier
        if not fragment.fragment_offset:
            self._fragment_ports.put(key, (fragment.src_port, fragment.dst_port), fragment.time_s)
        elif ports := self._fragment_ports.peek(key, fragment.time_s):
            fragment.src_port, fragment.dst_port = ports
        else:
            raise MalformedError("a fragment whose first part has not come")

    def _report(self, error: Exception, frame: bytes) -> None:
        self._counters["errors"] += 1
        if self._counters["errors"] == 1:
            import traceback

            traceback.print_exception(error)
        self._function.log("error", Packet(frame), error=f"{type(error).__name__}: {error}")
