"""Turns a capture into IPv4 packets that any flow can send under its own addresses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from operator import itemgetter
from statistics import fmean

from cluspr.errors import InputError
from emulation.measure.senders.generator.capture_files import LINK_LAYERS, read_frames, unwrapped

MAX_BYTES = 256 << 20
_MTU_BYTES, _ETHERNET_BYTES = 1500, 14
_TCP, _UDP = 6, 17
_CHECKSUM_AT = {_TCP: 16, _UDP: 6}
_MORE_FRAGMENTS, _OFFSET = 0x2000, 0x1FFF
_TCP_LAST_SEGMENT_FLAGS = 0x09  # PSH and FIN
_STRAY_FACTOR, _GAPS_A_STRAY, _FEWEST_GAPS_TO_JUDGE = 5, 20, 3


@dataclass(frozen=True, slots=True)
class Packet:
    """`data` has zeros for addresses and identifier, and checksums to match. `gap_s` is the time to the next packet."""

    data: bytes
    gap_s: float

    @property
    def offset(self) -> int:
        return _fragment_field(self.data) & _OFFSET

    def addressed(self, addresses: bytes, identifier: int) -> bytearray:
        data, added = bytearray(self.data), int.from_bytes(addresses)
        data[4:6], data[12:20] = identifier.to_bytes(2), addresses
        _adjust(data, 10, added + identifier)
        if (at := _checksum_at(data)) is not None:
            _adjust(data, at, added)
        return data


@dataclass(frozen=True, slots=True)
class Capture:
    """`skipped` counts the frames that are not IPv4, and `shortened` the gaps that were too long to be true."""

    packets: tuple[Packet, ...]
    rate_mbps: float
    skipped: int
    shortened: int


def read_capture(path: str) -> Capture:
    """Raises InputError unless the file holds an IPv4 packet."""
    found: list[tuple[float, bytes]] = []
    interfaces, link_types = set(), set()
    skipped = total_bytes = 0
    for frame in read_frames(path):
        link_types.add(frame.link_type)
        if (packet := _ip_packet(unwrapped(frame))) is None:
            skipped += 1
            continue
        interfaces.add(frame.interface)
        found += ((frame.time_s, bytes(piece)) for piece in _within_mtu(_without_addresses(packet)))
        if (total_bytes := total_bytes + len(packet)) > MAX_BYTES:
            raise InputError(f"{path}: has over {MAX_BYTES >> 20} MB of packets; cut it with `tcpdump -r FILE -c N -w`")
    if not found:
        if unread := link_types - LINK_LAYERS.keys():
            known = "Ethernet, Linux cooked, PPP, Cisco HDLC, loopback and raw IP"
            raise InputError(f"{path}: has link type {min(unread)}; {known} are read")
        raise InputError(f"{path}: has no IPv4 packet to replay")
    if len(interfaces) > 1:  # Each one's packets are written in batches.
        found.sort(key=itemgetter(0))
    gaps_s = [max(0.0, later[0] - earlier[0]) for earlier, later in pairwise(found)]
    longest_s = _longest_credible_s(gaps_s)
    credible_s = [gap_s for gap_s in gaps_s if gap_s <= longest_s]
    mean_s, shortened = fmean(credible_s or [0]), len(gaps_s) - len(credible_s)
    # The last packet is followed by the first again, after the mean gap.
    gaps_s = [gap_s if gap_s <= longest_s else mean_s for gap_s in (*gaps_s, mean_s)] if mean_s else [1.0] * len(found)
    packets = tuple(Packet(data, gap_s) for (_, data), gap_s in zip(found, gaps_s, strict=True))
    bits = 8 * sum(len(packet.data) + _ETHERNET_BYTES for packet in packets)
    return Capture(packets, bits / sum(gaps_s) / 1e6, skipped, shortened)


def _longest_credible_s(gaps_s: list[float]) -> float:
    """A few gaps that each far outlast all the rest together come from stray timestamps, or from a clock being set."""
    rising_s = sorted(gaps_s)
    totals_s = list(accumulate(rising_s))
    for kept in range(max(len(gaps_s) - max(1, len(gaps_s) // _GAPS_A_STRAY), _FEWEST_GAPS_TO_JUDGE), len(gaps_s)):
        if 0 < _STRAY_FACTOR * totals_s[kept - 1] < rising_s[kept]:
            return totals_s[kept - 1]
    return math.inf


def _ip_packet(packet: bytes) -> bytearray | None:
    if len(packet) < 20 or not 0x45 <= packet[0] <= 0x4F:
        return None
    # A sender that leaves segmenting to its card may state no length. What a short snapshot cut off becomes zeros.
    length = int.from_bytes(packet[2:4]) or min(len(packet), 0xFFFF)
    return bytearray(packet[:length].ljust(length, b"\0")) if length >= _header_bytes(packet) else None


def _without_addresses(packet: bytearray) -> bytearray:
    if (at := _checksum_at(packet)) is not None:
        _adjust(packet, at, -int.from_bytes(packet[12:20]))
    packet[4:6], packet[12:20] = bytes(2), bytes(8)
    packet[8] = max(packet[8], 64)  # it starts a new journey
    return packet


def _within_mtu(packet: bytearray) -> Iterator[bytearray]:
    """A host captures its packets before its card has cut them to size and filled in their checksums."""
    ip_bytes, field = _header_bytes(packet), _fragment_field(packet)
    whole = not field & (_MORE_FRAGMENTS | _OFFSET)
    if whole and packet[9] == _TCP and len(packet) > _MTU_BYTES:
        headers = packet[: ip_bytes + 4 * max(5, packet[ip_bytes + 12] >> 4)]
        first, room = int.from_bytes(packet[ip_bytes + 4 : ip_bytes + 8]), _MTU_BYTES - len(headers)
        for start in range(len(headers), len(packet), room):
            segment = headers + packet[start : start + room]
            segment[ip_bytes + 4 : ip_bytes + 8] = ((first + start - len(headers)) % 2**32).to_bytes(4)
            if start + room < len(packet):
                segment[ip_bytes + 13] &= ~_TCP_LAST_SEGMENT_FLAGS
            yield _sealed(_with_checksum(segment))
        return
    if whole:
        _with_checksum(packet)
    if len(packet) <= _MTU_BYTES:
        yield _sealed(packet)
        return
    room = (_MTU_BYTES - ip_bytes) // 8 * 8
    for start in range(0, len(packet) - ip_bytes, room):
        fragment = packet[:ip_bytes] + packet[ip_bytes + start : ip_bytes + start + room]
        more = _MORE_FRAGMENTS if ip_bytes + start + room < len(packet) else field & _MORE_FRAGMENTS
        fragment[6:8] = (more | ((field & _OFFSET) + start // 8) & _OFFSET).to_bytes(2)
        yield _sealed(fragment)


def _with_checksum(packet: bytearray) -> bytearray:
    if (at := _checksum_at(packet)) is not None:
        packet[at : at + 2] = bytes(2)
        payload = packet[_header_bytes(packet) :]
        _adjust(packet, at, int.from_bytes(payload + bytes(len(payload) % 2)) + packet[9] + len(payload))
    return packet


def _sealed(packet: bytearray) -> bytearray:
    packet[2:4], packet[10:12] = len(packet).to_bytes(2), bytes(2)
    _adjust(packet, 10, int.from_bytes(packet[: _header_bytes(packet)]))
    return packet


def _adjust(packet: bytearray, at: int, added: int) -> None:
    """Modulo 0xFFFF a number is the sum of its 16-bit words, and a checksum is the negative of such a sum."""
    packet[at : at + 2] = ((int.from_bytes(packet[at : at + 2]) - added) % 0xFFFF or 0xFFFF).to_bytes(2)


def _checksum_at(packet: bytearray) -> int | None:
    """Where the checksum is that covers the addresses, if this packet has one."""
    if packet[9] not in _CHECKSUM_AT or _fragment_field(packet) & _OFFSET:
        return None
    at = _header_bytes(packet) + _CHECKSUM_AT[packet[9]]
    return None if at + 2 > len(packet) or (packet[9] == _UDP and not any(packet[at : at + 2])) else at


def _header_bytes(packet: bytes | bytearray) -> int:
    return 4 * (packet[0] & 15)


def _fragment_field(packet: bytes | bytearray) -> int:
    return int.from_bytes(packet[6:8])
