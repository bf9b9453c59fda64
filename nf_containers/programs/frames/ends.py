"""Reads which connection a frame belongs to, and replaces its addresses."""

from struct import Struct
from typing import NamedTuple

from nf_containers.packets.packet import (
    ECHO_REPLY,
    ECHO_REQUEST,
    FIN,
    ICMP,
    ICMP_ERRORS,
    IP_AT,
    PROTOCOL_NAMES,
    RST,
    SYN,
    TCP,
    UDP,
    dotted,
)
from nf_containers.runtime.table import Table

_MORE_FRAGMENTS, _FRAGMENT_OFFSET = 0x2000, 0x1FFF
_CHECKSUM_OFFSET = {TCP: 16, UDP: 6}
_read_ip = Struct("!B3xHHxB2xII").unpack_from
# Both MACs and the headers, less the lengths, the identifier, the TTL and the checksums.
_read_stream = Struct("!15s5xHxB2x12s").unpack_from
_TCP_FLAGS_AT = 47
_read_ports = Struct("!HH").unpack_from


class Ends(NamedTuple):
    """The same for both directions of a connection. The client is at the flow's source."""

    protocol: int
    client: int
    client_port: int
    server: int
    server_port: int

    def reversed(self) -> "Ends":
        return Ends(self.protocol, self.server, self.server_port, self.client, self.client_port)

    def describe(self) -> dict[str, str]:
        return {
            "protocol": PROTOCOL_NAMES.get(self.protocol, str(self.protocol)),
            "client": f"{dotted(self.client)}:{self.client_port}",
            "server": f"{dotted(self.server)}:{self.server_port}",
        }


class EndsReader:
    """An ICMP error belongs to the connection that it quotes, and a fragment to that of its first part."""

    def __init__(self) -> None:
        self._fragments: Table[Ends] = Table(limit=1024, idle_s=30)

    def read(self, frame: bytes, is_reply: bool, now_s: float) -> tuple[Ends, int | None]:
        """Also the TCP flags: 0 for other protocols, None for an ICMP error. Raises struct.error or IndexError."""
        words, identifier, fragment, protocol, src, dst = _read_ip(frame, IP_AT)
        flags: int | None = 0
        if fragment & _FRAGMENT_OFFSET:
            ends = self._fragments.get((protocol, src, dst, identifier), now_s) or Ends(protocol, src, 0, dst, 0)
        else:
            at = IP_AT + (words & 15) * 4
            if protocol == ICMP and frame[at] in ICMP_ERRORS:
                words, _, _, quoted, quoted_src, quoted_dst = _read_ip(frame, at + 8)
                ends, flags = _ends(frame, at + 8 + (words & 15) * 4, quoted, quoted_src, quoted_dst).reversed(), None
            else:
                ends, flags = _ends(frame, at, protocol, src, dst), frame[at + 13] if protocol == TCP else 0
            if fragment & _MORE_FRAGMENTS:
                self._fragments.put((protocol, src, dst, identifier), ends, now_s)
        return ends.reversed() if is_reply else ends, flags


def stream_of(frame: bytes) -> object:
    """A key that the plain TCP segments or UDP datagrams of one direction share. None for any other frame."""
    if len(frame) > _TCP_FLAGS_AT:
        start, fragment, protocol, _ = key = _read_stream(frame)
        is_plain = start[IP_AT] == 0x45 and not fragment & (_MORE_FRAGMENTS | _FRAGMENT_OFFSET)
        if is_plain and (protocol == UDP or (protocol == TCP and not frame[_TCP_FLAGS_AT] & (SYN | FIN | RST))):
            return key
    return None


def _ends(frame: bytes, at: int, protocol: int, src: int, dst: int) -> Ends:
    src_port = dst_port = 0
    if protocol in (TCP, UDP):
        src_port, dst_port = _read_ports(frame, at)
    elif protocol == ICMP and frame[at] in (ECHO_REQUEST, ECHO_REPLY):
        src_port = dst_port = _read_ports(frame, at + 4)[0]
    return Ends(protocol, src, src_port, dst, dst_port)


def readdress(frame: bytes, old: Ends, new: Ends) -> bytes:
    """Replace the client's and the server's address, also in what an ICMP error quotes, and correct the checksums."""
    changed = bytearray(frame)
    _readdress_packet(changed, IP_AT, {old.server: new.server, old.client: new.client})
    return bytes(changed)


def _readdress_packet(frame: bytearray, ip_at: int, replacements: dict[int, int]) -> None:
    words, _, fragment, protocol, src, dst = _read_ip(frame, ip_at)
    new_src, new_dst = replacements.get(src, src), replacements.get(dst, dst)
    frame[ip_at + 12 : ip_at + 20] = (new_src << 32 | new_dst).to_bytes(8)
    # A checksum is minus the sum of its 16-bit words modulo 0xFFFF, and so is minus the sum of longer numbers.
    change = src + dst - new_src - new_dst
    _adjust(frame, ip_at + 10, change)
    at = ip_at + (words & 15) * 4
    if fragment & _FRAGMENT_OFFSET:
        return
    if protocol in _CHECKSUM_OFFSET:
        checksum = frame[(checksum_at := at + _CHECKSUM_OFFSET[protocol]) : checksum_at + 2]
        # A quotation may end before the checksum. In UDP, 0 means that there is none.
        if len(checksum) == 2 and (protocol == TCP or any(checksum)):
            _adjust(frame, checksum_at, change, zero=0xFFFF if protocol == UDP else 0)
    elif protocol == ICMP and ip_at == IP_AT and frame[at] in ICMP_ERRORS:
        quotation = slice(at + 8, len(frame) - len(frame) % 2)
        before = int.from_bytes(frame[quotation])
        _readdress_packet(frame, at + 8, replacements)
        _adjust(frame, at + 2, before - int.from_bytes(frame[quotation]))


def _adjust(frame: bytearray, at: int, change: int, zero: int = 0) -> None:
    frame[at : at + 2] = ((int.from_bytes(frame[at : at + 2]) + change) % 0xFFFF or zero).to_bytes(2)
