"""An IPv4 frame as a switch hands it to an instance.

The source MAC is 06:SD:II:II:FF:FF, where SD is the position in the chain * 2 + 1 for a reply, II:II is the
instance's number and FF:FF is the flow's. The destination MAC belongs to the controller.
"""

from collections import namedtuple
from struct import Struct

ICMP, TCP, UDP = 1, 6, 17
PROTOCOL_NAMES = {ICMP: "icmp", TCP: "tcp", UDP: "udp"}
FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10
ECHO_REPLY, ECHO_REQUEST = 0, 8
ICMP_ERRORS = 3, 11, 12  # destination unreachable, time exceeded, parameter problem

TAG_PREFIX = 0x06
STAGE_AT = 7
IP_AT = 14
SEQUENCE_SPACE = 1 << 32

_MORE_FRAGMENTS, _FRAGMENT_OFFSET = 0x2000, 0x1FFF
_read_ip = Struct("!7xB2xHHBxH2xHxB2xII").unpack_from
_read_tcp = Struct("!HHIIBBH").unpack_from
_read_udp = Struct("!HHH").unpack_from
_read_quoted_ip = Struct("!B5xHxB2xII").unpack_from

# The packet that an ICMP error is about. `transport_at` is an offset in the error's frame.
Quoted = namedtuple("Quoted", "protocol src src_port dst dst_port transport_at")


class MalformedError(ValueError):
    """The frame's headers contradict themselves or its length."""


class Packet:
    """A frame with its headers read. Addresses are integers. Both ports of an ICMP echo are its identifier."""

    __slots__ = (
        "ack", "dst", "dst_port", "end", "flags", "flow", "fragment_offset", "frame", "is_fragment", "is_reply",
        "payload_at", "position", "protocol", "seq", "src", "src_port", "time_s", "transport_at", "window",
    )  # fmt: skip

    def __init__(self, frame: bytes, time_s: float = 0.0) -> None:
        if len(frame) < IP_AT + 20:
            raise MalformedError("shorter than an IPv4 header")
        stage, flow, ethertype, version_and_words, ip_bytes, fragment, protocol, src, dst = _read_ip(frame)
        transport_at = IP_AT + (version_and_words & 15) * 4
        end = IP_AT + ip_bytes
        if ethertype != 0x0800 or not 0x45 <= version_and_words <= 0x4F or not transport_at <= end <= len(frame):
            raise MalformedError("bad IPv4 header")
        self.frame = frame
        self.time_s = time_s
        self.flow: int = flow
        self.position: int = stage >> 1
        self.is_reply: bool = stage & 1 == 1
        self.protocol: int = protocol
        self.src: int = src
        self.dst: int = dst
        self.is_fragment: bool = fragment & (_MORE_FRAGMENTS | _FRAGMENT_OFFSET) != 0
        self.fragment_offset: int = (fragment & _FRAGMENT_OFFSET) * 8
        self.transport_at: int = transport_at
        self.payload_at: int = transport_at
        self.end: int = end
        self.src_port = self.dst_port = self.seq = self.ack = self.flags = self.window = 0
        room = end - transport_at
        if protocol == TCP:
            # TCP stacks size their segments to the path. Fragments of them serve only to slip past inspection.
            if room < 20 or self.is_fragment:
                raise MalformedError("short or fragmented TCP segment")
            self.src_port, self.dst_port, self.seq, self.ack, words, self.flags, self.window = _read_tcp(
                frame, transport_at
            )
            self.payload_at += (words >> 4) * 4
            if not transport_at + 20 <= self.payload_at <= end:
                raise MalformedError("bad TCP header length")
        elif protocol in (UDP, ICMP) and not self.fragment_offset:
            if room < 8:
                raise MalformedError("short UDP or ICMP header")
            self.payload_at += 8
            if protocol == UDP:
                self.src_port, self.dst_port, udp_bytes = _read_udp(frame, transport_at)
                if udp_bytes != room and not self.is_fragment:
                    raise MalformedError("bad UDP length")
            elif frame[transport_at] in (ECHO_REQUEST, ECHO_REPLY):
                self.src_port = self.dst_port = int.from_bytes(frame[transport_at + 4 : transport_at + 6])

    @property
    def payload(self) -> bytes:
        return self.frame[self.payload_at : self.end]

    @property
    def payload_seq(self) -> int:
        """The sequence number of the first payload byte. A SYN takes up one number before it."""
        return self.seq + 1 if self.flags & SYN else self.seq

    @property
    def connection(self) -> tuple[int, ...]:
        """A key that both directions share, and that differs when a flow visits the instance a second time."""
        if self.is_reply:
            return self.flow, self.position, self.protocol, self.dst, self.dst_port, self.src, self.src_port
        return self.flow, self.position, self.protocol, self.src, self.src_port, self.dst, self.dst_port

    @property
    def quoted(self) -> Quoted | None:
        """For an ICMP error, the TCP, UDP or echo packet that caused it, which had travelled the other way."""
        frame, at = self.frame, self.payload_at
        if self.protocol != ICMP or self.is_fragment or frame[self.transport_at] not in ICMP_ERRORS:
            return None
        if self.end < at + 28 or not 0x45 <= frame[at] <= 0x4F:
            return None
        version_and_words, fragment, protocol, src, dst = _read_quoted_ip(frame, at)
        at += (version_and_words & 15) * 4
        if self.end < at + 8 or fragment & _FRAGMENT_OFFSET or src != self.dst:
            return None
        src_port, dst_port, identifier = _read_udp(frame, at)
        if protocol == ICMP and frame[at] in (ECHO_REQUEST, ECHO_REPLY):
            return Quoted(protocol, src, identifier, dst, identifier, at)
        return Quoted(protocol, src, src_port, dst, dst_port, at) if protocol in (TCP, UDP) else None

    @property
    def related_connection(self) -> tuple[int, ...] | None:
        """For an ICMP error, the `connection` of the packet that caused it."""
        if not (quoted := self.quoted):
            return None
        ends = quoted[1:5] if self.is_reply else quoted[3:5] + quoted[1:3]
        return self.flow, self.position, quoted.protocol, *ends

    def describe(self) -> dict[str, object]:
        return {
            "flow": self.flow,
            "position": self.position,
            "direction": "reply" if self.is_reply else "forward",
            "protocol": PROTOCOL_NAMES.get(self.protocol, str(self.protocol)),
            "src_ip": dotted(self.src),
            "src_port": self.src_port,
            "dst_ip": dotted(self.dst),
            "dst_port": self.dst_port,
        }


def dotted(address: int) -> str:
    return ".".join(map(str, address.to_bytes(4)))


def unwrap(seq: int, near: int) -> int:
    """The integer closest to `near` that equals `seq` modulo 2**32, so that plain comparisons work."""
    return near + (seq - near + SEQUENCE_SPACE // 2) % SEQUENCE_SPACE - SEQUENCE_SPACE // 2
