"""Repeats a function's verdict on the further packets of a UDP or TCP stream, without parsing them again.

A stream is one direction of a connection. An instance mostly wakes for one packet, with a cold cache, and then each
call and attribute costs about a microsecond. That is why the `repeat` methods are long and flat.
"""

from _thread import allocate_lock
from collections import Counter
from functools import lru_cache
from math import inf
from struct import Struct

from nf_containers.packets.packet import ACK, FIN, PSH, RST, SEQUENCE_SPACE, SYN, TCP, UDP, Packet
from nf_containers.runtime.function import SHORTCUT_S, NetworkFunction, Shortcut, Verdict
from nf_containers.runtime.records import Record

_MAX_STREAMS = 2048
# In TCP, a string is looked for by this many of its first bytes, so that a long one has few ways to be cut short.
_LEAD_BYTES = 16

# Offsets in a frame with no IP options. The ends are both addresses and both ports.
PROTOCOL_AT, _IP_CHECKSUM_AT, _ENDS_AT, _PORTS_AT, _ENDS_END = 23, 24, 26, 34, 38
_UDP_CHECKSUM_AT, UDP_PAYLOAD_AT, _TCP_WORDS_AT, _TCP_CHECKSUM_AT, _TCP_OPTIONS_AT = 40, 42, 46, 50, 54

Key = tuple[int | bytes, ...]
# The tag and the headers, less the IP identifier and the checksums, which vary.
datagram_key = Struct("7x11s2x4s2x14s").unpack_from
# The tag, the IP header's length, the protocol and the ends.
segment_key = Struct("7xB7s8xB2x4s4s2s2s").unpack_from
_read_segment = Struct("!16xH2xH16xI4xBB").unpack_from
_UDP_CHECKSUMS, _TCP_CHECKSUMS = Struct("!H14xH"), Struct("!H24xH")
_UDP_REWRITE, _TCP_REWRITE = Struct("!H14sH"), Struct("!H12s12sH")


class Stream:
    __slots__ = (
        "any_case", "bytes", "credited", "exact", "expires_s", "label", "packets", "record", "rewrite", "unless",
    )  # fmt: skip

    def __init__(self, frame: bytes, passed: bytes, record: Record) -> None:
        self.record, self.expires_s = record, 0.0
        self.packets = self.bytes = 0
        self.credited = 0, 0
        self.rewrite = None
        if frame[_ENDS_AT:_ENDS_END] != passed[_ENDS_AT:_ENDS_END]:
            # Modulo 0xFFFF, a number is the sum of its 16-bit words, which is what a checksum covers.
            ip_change, transport_change = (
                (int.from_bytes(frame[_ENDS_AT:end]) - int.from_bytes(passed[_ENDS_AT:end])) % 0xFFFF
                for end in (_PORTS_AT, _ENDS_END)
            )
            ends = passed[_ENDS_AT : _ENDS_END if frame[PROTOCOL_AT] == TCP else _UDP_CHECKSUM_AT]
            self.rewrite = ip_change, ends, transport_change

    def follow(self, shortcut: Shortcut) -> None:
        self.exact, self.any_case = shortcut.unless_contains, shortcut.unless_contains_any_case
        self.unless, self.label = shortcut.unless, shortcut.label

    def repeat(self, frame: bytes, size: int, now_s: float) -> bytes | None:
        """The frame to pass on, or None if the function must see this one."""
        raise NotImplementedError


class _Datagrams(Stream):
    __slots__ = ("size",)
    size: int

    def repeat(self, frame: bytes, size: int, now_s: float) -> bytes | None:
        if size != self.size or now_s > self.expires_s:
            return None
        for text in self.exact:
            if frame.find(text, UDP_PAYLOAD_AT) >= 0:
                return None
        if self.any_case:
            lowered = frame.lower()
            for text in self.any_case:
                if lowered.find(text, UDP_PAYLOAD_AT) >= 0:
                    return None
        if self.unless and self.unless(frame[UDP_PAYLOAD_AT:]):
            return None
        self.packets += 1
        self.bytes += size
        if not self.rewrite:
            return frame
        ip_change, ends, udp_change = self.rewrite
        ip_sum, udp_sum = _UDP_CHECKSUMS.unpack_from(frame, _IP_CHECKSUM_AT)
        # In UDP, 0 means no checksum, and zero is written 0xFFFF.
        udp_sum = udp_sum and ((udp_sum + udp_change) % 0xFFFF or 0xFFFF)
        middle = _UDP_REWRITE.pack((ip_sum + ip_change) % 0xFFFF, ends, udp_sum)
        return frame[:_IP_CHECKSUM_AT] + middle + frame[UDP_PAYLOAD_AT:]


class _Segments(Stream):
    """A string can span segments only if the first ends with its beginning. The function sees such a segment, so what
    passes here needs no state, and none is lost if the flow moves or the process dies.
    """

    __slots__ = (
        "any_case_starts", "bytes_left", "exact_starts", "in_order", "last", "next_seq", "opposite", "reported",
        "shortcut", "skipped_bytes", "tail",
    )  # fmt: skip

    def __init__(self, packet: Packet, passed: bytes, record: Record) -> None:
        super().__init__(packet.frame, passed, record)
        self.last, self.opposite = packet.frame, _opposite_key(passed)
        self.next_seq = (packet.seq + packet.end - packet.payload_at) % SEQUENCE_SPACE
        self.reported = self.skipped_bytes = 0
        self.in_order = False

    def follow(self, shortcut: Shortcut) -> None:
        super().follow(shortcut)
        self.shortcut, self.tail = shortcut, b""
        self.exact, self.exact_starts = _leads_and_starts(self.exact)
        self.any_case, self.any_case_starts = _leads_and_starts(self.any_case)
        self.bytes_left = inf if shortcut.up_to_bytes is None else shortcut.up_to_bytes
        if self.exact or self.any_case or self.unless or shortcut.up_to_bytes is not None:
            self.in_order = True
            payload = self.last[_PORTS_AT + (self.last[_TCP_WORDS_AT] >> 4) * 4 :]
            # A string may be under way here, or have begun in an earlier segment that is still to come.
            if len(payload) < shortcut.longest_text_bytes or self._holds_text(payload):
                self.bytes_left = 0
            self.tail = payload[-_LEAD_BYTES:]

    def repeat(self, frame: bytes, size: int, now_s: float) -> bytes | None:
        if size < _TCP_OPTIONS_AT or now_s > self.expires_s:
            return None
        ip_bytes, fragment, seq, words, flags = _read_segment(frame)
        payload_at = _PORTS_AT + (words >> 4) * 4
        if flags | PSH != ACK | PSH or fragment & 0x3FFF or not _TCP_OPTIONS_AT <= payload_at <= ip_bytes + 14 == size:
            return None
        if self.in_order:
            if seq != self.next_seq:
                return None
            if length := size - payload_at:
                payload = frame[payload_at:]
                if length > self.bytes_left or (self.unless and self.unless(payload)):
                    return None
                if self.exact or self.any_case:
                    payload = self.tail + payload
                    if payload.endswith(self.exact_starts) or self._holds_text(payload):
                        return None
                    if payload[-_LEAD_BYTES:].lower().endswith(self.any_case_starts):
                        return None
                    self.tail = b""
                self.next_seq = (seq + length) & 0xFFFFFFFF
                self.bytes_left -= length
                self.skipped_bytes += length
        self.last = frame
        self.packets += 1
        self.bytes += size
        if not self.rewrite:
            return frame
        ip_change, ends, tcp_change = self.rewrite
        ip_sum, tcp_sum = _TCP_CHECKSUMS.unpack_from(frame, _IP_CHECKSUM_AT)
        kept = frame[_ENDS_END:_TCP_CHECKSUM_AT]
        middle = _TCP_REWRITE.pack((ip_sum + ip_change) % 0xFFFF, ends, kept, (tcp_sum + tcp_change) % 0xFFFF)
        return frame[:_IP_CHECKSUM_AT] + middle + frame[_TCP_CHECKSUM_AT + 2 :]

    def _holds_text(self, payload: bytes) -> bool:
        for text in self.exact:
            if text in payload:
                return True
        if self.any_case:
            payload = payload.lower()
            for text in self.any_case:
                if text in payload:
                    return True
        return False


@lru_cache(maxsize=64)
def _leads_and_starts(texts: tuple[bytes, ...]) -> tuple[tuple[bytes, ...], tuple[bytes, ...]]:
    leads = tuple({text[:_LEAD_BYTES] for text in texts})
    return leads, tuple({lead[:size] for lead in leads for size in range(1, len(lead))})


def _opposite_key(frame: bytes) -> Key:
    stage, tag, protocol, src, dst, src_port, dst_port = segment_key(frame)
    return stage ^ 1, tag, protocol, dst, src, dst_port, src_port


class FastPath:
    """Put `before` and `after` around each call of the function's `process`. `streams` serves the packets between."""

    def __init__(self, function: NetworkFunction, dilation: float) -> None:
        self.streams: dict[Key, Stream] = {}
        self._function = function
        self._lifetime_s = SHORTCUT_S * min(dilation, 1)
        # A class that inherits `tcp_shortcut` but judges packets its own way has promised nothing about them.
        owners = [each for each in type(function).__mro__ if {"process", "tcp_shortcut"} & vars(each).keys()]
        self._takes_tcp = "tcp_shortcut" in vars(owners[0])
        self._catches_up = type(function).tcp_skipped is not NetworkFunction.tcp_skipped
        self._counters: Counter[str] = Counter()
        self._lock = allocate_lock()

    def before(self, packet: Packet) -> Key | None:
        """Tell the function what it has missed of a TCP connection. Returns the key of the opposite stream."""
        if packet.protocol != TCP or not self._takes_tcp:
            return None
        own = self._drop(segment_key(packet.frame))
        opposite = own.opposite if isinstance(own, _Segments) else _opposite_key(packet.frame)
        if self._catches_up:
            for stream in own, self.streams.get(opposite):
                if isinstance(stream, _Segments) and stream.reported < stream.packets:
                    skipped_bytes, stream.skipped_bytes, stream.reported = stream.skipped_bytes, 0, stream.packets
                    self._function.tcp_skipped(Packet(stream.last, packet.time_s), skipped_bytes)
        return opposite

    def after(self, packet: Packet, opposite: Key | None, verdict: Verdict, record: Record, now_s: float) -> None:
        """Ask the function for a shortcut. In TCP the packet may have changed its mind about the other direction."""
        if opposite and isinstance(stream := self.streams.get(opposite), _Segments):
            is_open = not packet.flags & (SYN | FIN | RST)
            shortcut = self._function.tcp_shortcut(Packet(stream.last, packet.time_s)) if is_open else None
            if not shortcut or shortcut.label != stream.label:
                self._drop(opposite)
            elif shortcut is not stream.shortcut or shortcut.up_to_bytes is not None:
                stream.follow(shortcut)
        if not isinstance(verdict, bytes) or not _can_repeat(packet, verdict):
            return
        if packet.protocol == UDP and (shortcut := self._function.shortcut(packet)):
            datagrams = _Datagrams(packet.frame, verdict, record)
            datagrams.size = len(verdict)
            self._add(datagram_key(packet.frame), datagrams, shortcut, now_s)
        elif opposite and (shortcut := self._function.tcp_shortcut(packet)):
            segments = _Segments(packet, verdict, record)
            segments.in_order = self._catches_up
            self._add(segment_key(packet.frame), segments, shortcut, now_s)

    def collect(self) -> Counter[str]:
        """Bring the records up to date, and return what to add to the counters. Safe to call from another thread."""
        with self._lock:
            for stream in self.streams.values():
                self._credit(stream)
            return self._counters.copy()

    def _add(self, key: Key, stream: Stream, shortcut: Shortcut, now_s: float) -> None:
        stream.follow(shortcut)
        stream.expires_s = now_s + self._lifetime_s
        self._drop(key)
        if len(self.streams) >= _MAX_STREAMS:
            oldest = next(iter(self.streams))
            if self.streams[oldest].expires_s >= now_s:
                return
            self._drop(oldest)
        with self._lock:
            self.streams[key] = stream

    def _drop(self, key: Key) -> Stream | None:
        with self._lock:
            if stream := self.streams.pop(key, None):
                self._credit(stream)
        return stream

    def _credit(self, stream: Stream) -> None:
        totals = stream.packets, stream.bytes
        if totals == stream.credited:
            return
        packets, size = totals[0] - stream.credited[0], totals[1] - stream.credited[1]
        stream.credited = totals
        stream.record.fast_packets += packets
        stream.record.fast_bytes += size
        counters = self._counters
        counters["fast_packets"] += packets
        counters["fast_bytes"] += size
        if stream.label:
            counters[f"packets.{stream.label}"] += packets
            counters[f"bytes.{stream.label}"] += size


def _can_repeat(packet: Packet, passed: bytes) -> bool:
    """Whether this is a plain datagram or segment, and nothing but its addresses, ports and checksums was changed."""
    frame = packet.frame
    if packet.transport_at != _PORTS_AT or packet.is_fragment or packet.end != len(frame):
        return False
    if packet.protocol != UDP and (packet.protocol != TCP or packet.flags | PSH != ACK | PSH):
        return False
    checksum_at = _UDP_CHECKSUM_AT if packet.protocol == UDP else _TCP_CHECKSUM_AT
    kept = slice(_IP_CHECKSUM_AT), slice(_ENDS_END, checksum_at), slice(checksum_at + 2, None)
    return passed is frame or all(frame[part] == passed[part] for part in kept)
