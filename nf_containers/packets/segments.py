"""Builds the TCP segments that a function sends on its own account."""

from struct import pack

from nf_containers.packets.packet import IP_AT, SEQUENCE_SPACE, STAGE_AT, TCP, Packet

_END_OF_OPTIONS, _PADDING, _TIMESTAMPS = 0, 1, 8
_DONT_FRAGMENT = 0x4000
_TTL = 64


def onward(packet: Packet, flags: int, seq: int, payload: bytes = b"") -> bytes:
    """A segment that travels the same way as `packet`, as if from its sender."""
    ends = packet.src, packet.dst, packet.src_port, packet.dst_port
    return _build(packet.frame[:IP_AT], ends, flags, seq, packet.ack, packet.window, _timestamps(packet), payload)


def answer(packet: Packet, flags: int, seq: int, ack: int, window: int = 0, payload: bytes = b"") -> bytes:
    """A segment that travels back to the sender of `packet`, as if from its receiver."""
    ethernet = bytearray(packet.frame[:IP_AT])
    ethernet[STAGE_AT] ^= 1
    ends = packet.dst, packet.src, packet.dst_port, packet.src_port
    stamps = _timestamps(packet)
    return _build(bytes(ethernet), ends, flags, seq, ack, window, stamps[4:] + stamps[:4], payload)


def _timestamps(packet: Packet) -> bytes:
    """The timestamp option's two values, if any. Once agreed, a stack may discard segments without them."""
    options = packet.frame[packet.transport_at + 20 : packet.payload_at]
    while len(options) >= 10 and options[0] != _END_OF_OPTIONS:
        if options[0] == _TIMESTAMPS:
            return options[2:10]
        options = options[1 if options[0] == _PADDING else max(options[1], 2) :]
    return b""


def _build(
    ethernet: bytes,
    ends: tuple[int, int, int, int],
    flags: int,
    seq: int,
    ack: int,
    window: int,
    stamps: bytes,
    payload: bytes,
) -> bytes:
    src, dst, src_port, dst_port = ends
    options = bytes((_PADDING, _PADDING, _TIMESTAMPS, 10)) + stamps if stamps else b""
    words = 5 + len(options) // 4
    tcp = pack("!HHIIBBH", src_port, dst_port, seq % SEQUENCE_SPACE, ack % SEQUENCE_SPACE, words << 4, flags, window)
    rest = bytes(2) + options + payload
    tcp_bytes = words * 4 + len(payload)
    addresses = pack("!II", src, dst)
    ip = pack("!BBHHHBB", 0x45, 0, 20 + tcp_bytes, 0, _DONT_FRAGMENT, _TTL, TCP)
    tcp_checksum = _checksum(addresses + pack("!HH", TCP, tcp_bytes) + tcp + rest)
    return ethernet + ip + _checksum(ip + addresses) + addresses + tcp + tcp_checksum + rest


def _checksum(data: bytes) -> bytes:
    # 2**16 is 1 modulo 0xFFFF, so the remainder of the whole number is the ones' complement sum of its words.
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
