"""Reads the frames of a pcap or pcapng file, and takes off what wraps their IPv4 packets."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from cluspr.errors import InputError

_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _SIMPLE_PACKET = 1, 3
# By a block's type, the layout of its interface, the two halves of its time, and its captured length.
_PACKET_HEADERS = {6: "IIII4x", 2: "H2xIII4x"}
_RESOLUTION, _TIME_OFFSET = 9, 14
_MOST_BLOCK_BYTES = 16 << 20

_IPV4, _PPPOE = b"\x08\x00", b"\x88\x64"
_VLANS, _MPLS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00"), (b"\x88\x47", b"\x88\x48")
_PPP = b"ppp"  # It has no EtherType here.
_PPP_TYPES = {b"\x21": _IPV4, b"\x00\x21": _IPV4, b"\x02\x81": _MPLS[0]}
# By link type: where the payload starts, and its EtherType or where that is.
LINK_LAYERS: dict[int, tuple[int, int | bytes]] = {
    1: (14, 12), 113: (16, 14), 276: (20, 0), 104: (4, 2), 9: (0, _PPP), 50: (0, _PPP), 51: (0, _PPPOE),
    0: (4, _IPV4), 108: (4, _IPV4), 12: (0, _IPV4), 101: (0, _IPV4), 228: (0, _IPV4),
}  # fmt: skip


class Frame(NamedTuple):
    time_s: float
    interface: int
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


def read_frames(path: str) -> Iterator[Frame]:
    import dpkt

    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such capture file")
    with open(path, "rb") as file:
        try:
            if file.peek(4).startswith(_SECTION):
                yield from _pcapng_frames(file)
                return
            reader = dpkt.pcap.Reader(file)
            link_type = reader.datalink() & 0xFFFF  # The rest tells of checksums at the frames' ends.
            yield from (Frame(float(time_s), 0, link_type, data) for time_s, data in reader)
        except (dpkt.Error, ValueError, LookupError, struct.error):
            raise InputError(f"{path}: is not a pcap or pcapng file, or is damaged") from None


def unwrapped(frame: Frame) -> bytes:
    """What follows the link's headers if they announce IPv4, or else nothing."""
    if frame.link_type not in LINK_LAYERS:
        return b""
    data, (at, kind) = frame.data, LINK_LAYERS[frame.link_type]
    kind = data[kind : kind + 2] if isinstance(kind, int) else kind
    while kind != _IPV4:
        if at >= len(data):
            return b""
        if kind in _VLANS:
            at, kind = at + 4, data[at + 2 : at + 4]
        elif kind == _PPPOE:
            at, kind = at + 6, _PPP
        elif kind == _PPP:
            at += 2 * data.startswith(b"\xff\x03", at)
            protocol = data[at : at + (1 if data.startswith(b"\x21", at) else 2)]
            at, kind = at + len(protocol), _PPP_TYPES.get(protocol, b"")
        elif kind in _MPLS:
            at += 4
            if at < len(data) and data[at - 2] & 1:
                # The last label does not say what follows. A control word, and then Ethernet, starts with 0.
                at, kind = (at, _IPV4) if data[at] >> 4 else (at + 18, data[at + 16 : at + 18])
        else:
            return b""
    return data[at:]


def _pcapng_frames(file: BinaryIO) -> Iterator[Frame]:
    """dpkt would give every packet the link type and the clock of the first interface."""
    interfaces: list[_Interface] = []
    order, time_s = "<", 0.0
    while head := file.read(12):
        if head.startswith(_SECTION):
            order, interfaces = _BYTE_ORDERS[head[8:]], []
        kind, size = struct.unpack_from(f"{order}II", head)
        if not 12 <= size <= _MOST_BLOCK_BYTES or len(block := head + file.read(size - 12)) < size:
            raise ValueError("a block's length is wrong")
        body = block[8:-4]
        if kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in _PACKET_HEADERS:
            number, high, low, length = struct.unpack_from(order + _PACKET_HEADERS[kind], body)
            link_type, ticks_per_s, offset_s = interfaces[number]
            time_s = offset_s + (high << 32 | low) / ticks_per_s
            yield Frame(time_s, number, link_type, body[20 : 20 + length])
        elif kind == _SIMPLE_PACKET:  # which has no time
            yield Frame(time_s, 0, interfaces[0].link_type, body[4:])


def _interface(body: bytes, order: str) -> _Interface:
    options, at = {}, 8
    while at + 4 <= len(body):
        code, length = struct.unpack_from(f"{order}HH", body, at)
        options[code] = body[at + 4 : at + 4 + length]
        at += 4 + length + -length % 4
    resolution = options.get(_RESOLUTION, b"\6")[0]
    return _Interface(
        struct.unpack_from(f"{order}H", body)[0],
        2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution,
        struct.unpack(f"{order}q", options.get(_TIME_OFFSET, bytes(8)))[0],
    )
