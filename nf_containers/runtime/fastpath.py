"""Repeats a function's verdict on the further datagrams of a UDP stream, without parsing them again.

An instance mostly wakes for one packet, with a cold cache, and then each call and attribute costs about a microsecond.
That is why `forward` is one flat loop over local names.
"""

import socket
import time
from _thread import allocate_lock
from collections import Counter
from struct import Struct

from nf_containers.packets.packet import STAGE_AT, UDP, Packet
from nf_containers.runtime.function import SHORTCUT_S, Shortcut
from nf_containers.runtime.records import Record

MAX_FRAME_BYTES = 65535 + 14
_MAX_STREAMS = 2048

# Offsets in a frame that holds UDP and no IP options. The ends are both addresses and both ports.
_IP_CHECKSUM_AT, _ENDS_AT, _PORTS_AT, _UDP_LENGTH_AT, _UDP_CHECKSUM_AT, _PAYLOAD_AT = 24, 26, 34, 38, 40, 42
# The tag and the headers, less the IP identifier and the checksums, which vary.
_KEY = Struct("7x11s2x4s2x14s")
_CHECKSUMS, _REWRITE = Struct("!H14xH"), Struct("!H14sH")


class _Stream:
    __slots__ = (
        "any_case",
        "credited",
        "direction",
        "exact",
        "expires_s",
        "label",
        "packets",
        "record",
        "rewrite",
        "size",
    )

    def __init__(self, packet: Packet, passed: bytes, shortcut: Shortcut, record: Record) -> None:
        frame = packet.frame
        self.size, self.direction, self.expires_s = len(frame), frame[STAGE_AT] & 1, packet.time_s + SHORTCUT_S
        self.exact = shortcut.unless_contains
        self.any_case = tuple(text.lower() for text in shortcut.unless_contains_any_case)
        self.record, self.label = record, shortcut.label
        self.packets = self.credited = 0
        self.rewrite = None
        if frame[_ENDS_AT:_UDP_LENGTH_AT] != passed[_ENDS_AT:_UDP_LENGTH_AT]:
            # Modulo 0xFFFF, a number is the sum of its 16-bit words, which is what a checksum covers.
            ip_change, udp_change = (
                (int.from_bytes(frame[_ENDS_AT:end]) - int.from_bytes(passed[_ENDS_AT:end])) % 0xFFFF
                for end in (_PORTS_AT, _UDP_LENGTH_AT)
            )
            self.rewrite = ip_change, passed[_ENDS_AT:_UDP_CHECKSUM_AT], udp_change


class FastPath:
    def __init__(self, full_s: list[float], s_per_byte: float, burst_s: float) -> None:
        """`full_s` holds the instance's two token buckets, which this draws on too."""
        self._rate = full_s, s_per_byte, burst_s
        self._streams: dict[tuple[bytes, ...], _Stream] = {}
        self._buffer = bytearray(MAX_FRAME_BYTES)
        self._counters: Counter[str] = Counter()
        self._lock = allocate_lock()

    def forward(self, source: socket.socket) -> bytes:
        """Pass on the frames of known streams, and return the first that is unknown, suspect or beyond the rate."""
        receive, send, clock = source.recv_into, source.send, time.monotonic
        find, key_of, buffer, view = self._streams.get, _KEY.unpack_from, self._buffer, memoryview(self._buffer)
        full_s, s_per_byte, burst_s = self._rate
        while True:
            size = receive(buffer)
            stream = find(key_of(buffer))
            if stream is None or stream.size != size:
                return bytes(view[:size])
            now_s, refilled_s = clock(), full_s[stream.direction]
            refilled_s = (refilled_s if refilled_s > now_s else now_s) + size * s_per_byte
            if now_s > stream.expires_s or refilled_s - now_s > burst_s:
                return bytes(view[:size])
            for text in stream.exact:
                if buffer.find(text, _PAYLOAD_AT, size) >= 0:
                    return bytes(view[:size])
            if stream.any_case:
                payload = buffer[_PAYLOAD_AT:size].lower()
                for text in stream.any_case:
                    if text in payload:
                        return bytes(view[:size])
            full_s[stream.direction] = refilled_s
            stream.packets += 1
            if stream.rewrite:
                ip_change, ends, udp_change = stream.rewrite
                ip_sum, udp_sum = _CHECKSUMS.unpack_from(buffer, _IP_CHECKSUM_AT)
                # In UDP, 0 means no checksum, and zero is written 0xFFFF.
                udp_sum = udp_sum and ((udp_sum + udp_change) % 0xFFFF or 0xFFFF)
                _REWRITE.pack_into(buffer, _IP_CHECKSUM_AT, (ip_sum + ip_change) % 0xFFFF, ends, udp_sum)
            try:
                send(view[:size])
            except OSError:
                with self._lock:
                    self._counters["send_drops"] += 1

    @staticmethod
    def can_repeat(packet: Packet, passed: bytes) -> bool:
        """Whether this is a plain datagram, and nothing but its addresses, ports and checksums was changed."""
        frame = packet.frame
        is_plain = packet.protocol == UDP and packet.payload_at == _PAYLOAD_AT and not packet.is_fragment
        kept = slice(_IP_CHECKSUM_AT), slice(_UDP_LENGTH_AT, _UDP_CHECKSUM_AT), slice(_PAYLOAD_AT, None)
        return is_plain and packet.end == len(frame) and all(frame[part] == passed[part] for part in kept)

    def learn(self, packet: Packet, passed: bytes, shortcut: Shortcut, record: Record) -> None:
        key = _KEY.unpack_from(packet.frame)
        with self._lock:
            if key in self._streams:
                self._credit(self._streams.pop(key))
            elif len(self._streams) >= _MAX_STREAMS:
                oldest = next(iter(self._streams))
                if self._streams[oldest].expires_s >= packet.time_s:
                    return
                self._credit(self._streams.pop(oldest))
            self._streams[key] = _Stream(packet, passed, shortcut, record)

    def collect(self) -> Counter[str]:
        """Bring the records up to date, and return what to add to the counters. Safe to call from another thread."""
        with self._lock:
            for stream in self._streams.values():
                self._credit(stream)
            return self._counters.copy()

    def _credit(self, stream: _Stream) -> None:
        packets = stream.packets - stream.credited
        stream.credited += packets
        stream.record.fast_packets += packets
        self._counters.update(packets=packets, fast_packets=packets, bytes=packets * stream.size)
        if stream.label:
            self._counters.update({f"packets.{stream.label}": packets, f"bytes.{stream.label}": packets * stream.size})
