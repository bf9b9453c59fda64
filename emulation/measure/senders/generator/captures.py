"""Reads a pcap or pcapng file into IPv4 packets that any flow can send under its own addresses."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from cluspr.errors import InputError

MAX_BYTES = 256 << 20
_MTU_BYTES, _ETHERNET_BYTES = 1500, 14
_TCP, _UDP = 6, 17
_CHECKSUM_AT = {_TCP: 16, _UDP: 6}
_MORE_FRAGMENTS, _OFFSET = 0x2000, 0x1FFF
_TCP_LAST_SEGMENT_FLAGS = 0x09  # PSH and FIN
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")
# By the file's link type: where the IP header starts, and where the EtherType is, if there is one.
_LINK_LAYERS = {1: (14, 12), 113: (16, 14), 276: (20, 0), 0: (4, None), 108: (4, None)}
_LINK_LAYERS |= dict.fromkeys((12, 101, 228), (0, None))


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
    """`skipped` counts the frames that are not IPv4."""

    packets: tuple[Packet, ...]
    rate_mbps: float
    skipped: int


def read_capture(path: str) -> Capture:
    """Raises InputError unless the file holds an IPv4 packet."""
    found: list[tuple[float, bytes]] = []
    skipped = total_bytes = 0
    for time_s, packet in _ip_packets(path):
        if packet is None:
            skipped += 1
            continue
        found += ((time_s, bytes(piece)) for piece in _within_mtu(_without_addresses(packet)))
        if (total_bytes := total_bytes + len(packet)) > MAX_BYTES:
            raise InputError(f"{path}: has over {MAX_BYTES >> 20} MB of packets; cut it with `tcpdump -r FILE -c N -w`")
    if not found:
        raise InputError(f"{path}: has no IPv4 packet to replay")
    gaps_s = [max(0.0, later[0] - earlier[0]) for earlier, later in pairwise(found)]
    # The last packet is followed by the first again, after the mean gap.
    gaps_s = [*gaps_s, sum(gaps_s) / len(gaps_s)] if any(gaps_s) else [1.0] * len(found)
    packets = tuple(Packet(data, gap_s) for (_, data), gap_s in zip(found, gaps_s, strict=True))
    bits = 8 * sum(len(packet.data) + _ETHERNET_BYTES for packet in packets)
    return Capture(packets, bits / sum(gaps_s) / 1e6, skipped)


def _ip_packets(path: str) -> Iterator[tuple[float, bytearray | None]]:
    import dpkt

    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such capture file")
    with open(path, "rb") as file:
        try:
            reader = dpkt.pcap.UniversalReader(file)
            link_type = reader.datalink()
            if link_type in _LINK_LAYERS:
                for time_s, frame in reader:
                    yield float(time_s), _ip_packet(frame, *_LINK_LAYERS[link_type])
                return
        except (dpkt.Error, ValueError, struct.error):
            raise InputError(f"{path}: is not a pcap or pcapng file, or is damaged") from None
    raise InputError(f"{path}: has link type {link_type}; Ethernet, Linux cooked, loopback and raw IP are read")


def _ip_packet(frame: bytes, ip_at: int, type_at: int | None) -> bytearray | None:
    if type_at is not None:
        while frame[type_at : type_at + 2] in _VLAN_TYPES:
            ip_at, type_at = ip_at + 4, ip_at + 2
        if frame[type_at : type_at + 2] != b"\x08\x00":
            return None
    packet = frame[ip_at:]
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
