"""Receives what firewall rules log with `log group 0`. Linux ignores a plain `log` in a network namespace."""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

# From Linux's nfnetlink_log.h.
_NETLINK_NETFILTER, _PACKET, _CONFIGURE, _REQUEST = 12, 0x400, 0x401, 1
_COMMAND, _MODE, _THRESHOLD, _BIND, _WHOLE_PACKETS = 1, 2, 5, 1, 2
_SOURCE_MAC, _PAYLOAD, _PREFIX = 8, 9, 10
_HEADER, _ATTRIBUTE, _GROUP_0 = struct.Struct("=IHH8x"), struct.Struct("=HH"), bytes(4)


class RuleLog:
    """Make it inside the namespace. It hears nothing if the program has taken group 0 for itself."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
        settings = {
            _COMMAND: bytes([_BIND]),
            _MODE: struct.pack("!IBx", 0xFFFF, _WHOLE_PACKETS),
            _THRESHOLD: (1).to_bytes(4),
        }
        body = _GROUP_0 + b"".join(
            _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value.ljust(_aligned(len(value)), b"\0")
            for kind, value in settings.items()
        )
        self._socket.send(_HEADER.pack(_HEADER.size + len(body), _CONFIGURE, _REQUEST) + body)

    def __iter__(self) -> Iterator[tuple[str, bytes, bytes]]:
        """Each logged packet's prefix, source MAC if it has one, and IP packet. It never ends."""
        while True:
            data = b""
            with suppress(OSError):  # The kernel had more to log than the socket holds.
                data = self._socket.recv(1 << 17)
            while data:
                size, kind, _ = _HEADER.unpack_from(data)
                if kind == _PACKET:
                    values = dict(_attributes(data[_HEADER.size + len(_GROUP_0) : size]))
                    prefix = values.get(_PREFIX, b"").rstrip(b"\0").decode(errors="replace")
                    yield prefix, values.get(_SOURCE_MAC, b"")[4:10], values.get(_PAYLOAD, b"")
                data = data[_aligned(size) :]


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        size, kind = _ATTRIBUTE.unpack_from(data)
        yield kind, data[_ATTRIBUTE.size : size]
        data = data[_aligned(size) :]


def _aligned(size: int) -> int:
    return (size + 3) & ~3
