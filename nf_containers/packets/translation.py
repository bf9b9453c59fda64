"""Replaces the client's address and port in a packet, and corrects the checksums. One that was wrong stays wrong.

A checksum is minus the sum of its 16-bit words modulo 0xFFFF, and modulo 0xFFFF any number equals the sum of its words.
"""

from nf_containers.packets.packet import ICMP, IP_AT, TCP, UDP, Packet

_IP_CHECKSUM, _SRC, _DST = 10, 12, 16
_CHECKSUM = {TCP: 16, UDP: 6, ICMP: 2}


def rewrite(packet: Packet, address: int, port: int) -> bytes:
    """Replace a forward packet's source or a reply's destination. In an ICMP error, also in the packet it quotes."""
    frame = bytearray(packet.frame)
    change = _set_address(frame, IP_AT, not packet.is_reply, address)
    if quoted := packet.quoted:
        body = slice(packet.payload_at, packet.end - (packet.end - packet.payload_at) % 2)
        change = _set_address(frame, packet.payload_at, packet.is_reply, address)
        _set_port(frame, quoted.transport_at, packet.end, quoted.protocol, packet.is_reply, port, change)
        _adjust(frame, packet.transport_at + 2, int.from_bytes(packet.frame[body]) - int.from_bytes(frame[body]))
    elif not packet.fragment_offset:
        _set_port(frame, packet.transport_at, packet.end, packet.protocol, not packet.is_reply, port, change)
    return bytes(frame)


def _set_address(frame: bytearray, ip_at: int, is_source: bool, address: int) -> int:
    change = _replace(frame, ip_at + (_SRC if is_source else _DST), 4, address)
    _adjust(frame, ip_at + _IP_CHECKSUM, change)
    return change


def _set_port(frame: bytearray, at: int, end: int, protocol: int, is_source: bool, port: int, ip_change: int) -> None:
    checksum_at = at + _CHECKSUM[protocol]
    if protocol == ICMP:  # Its checksum does not cover the addresses.
        _adjust(frame, checksum_at, _replace(frame, at + 4, 2, port))
        return
    change = ip_change + _replace(frame, at if is_source else at + 2, 2, port)
    if protocol == TCP and checksum_at + 2 <= end:  # A quotation may stop short of it.
        _adjust(frame, checksum_at, change)
    elif protocol == UDP and any(frame[checksum_at : checksum_at + 2]):  # 0 means none, and zero is written 0xFFFF.
        _adjust(frame, checksum_at, change, zero=0xFFFF)


def _replace(frame: bytearray, at: int, size: int, value: int) -> int:
    """Returns what to add to a checksum that covers the field."""
    change = int.from_bytes(frame[at : at + size]) - value
    frame[at : at + size] = value.to_bytes(size)
    return change


def _adjust(frame: bytearray, checksum_at: int, change: int, zero: int = 0) -> None:
    checksum = (int.from_bytes(frame[checksum_at : checksum_at + 2]) + change) % 0xFFFF
    frame[checksum_at : checksum_at + 2] = (checksum or zero).to_bytes(2)
