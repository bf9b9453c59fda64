"""Recognises an application from the first bytes that one side sends. Ports play no part."""

import re
from collections.abc import Callable
from struct import error as StructError
from struct import unpack_from

from nf_containers.packets.http1 import could_be_request, looks_like_request, read_request

# The application, and what its opening reveals.
Finding = tuple[str, dict[str, object]]

_TLS_HANDSHAKE, _CLIENT_HELLO, _SERVER_NAME = 22, 1, 0
_TLS_RECORD = re.compile(rb"[\x14-\x17]\x03[\x00-\x04][\x00-\x48]")
_QUIC_VERSIONS = b"\x00\x00\x00\x01", b"\x6b\x33\x43\xcf"
_DNS_CLASSES = 1, 3, 4, 255
_PREFIXES = {b"SSH-2.0-": "ssh", b"SSH-1.99-": "ssh", b"HTTP/1.": "http", b"PRI * HTTP/2.0\r\n": "http2"}


class UnfinishedError(Exception):
    """The stream has begun like a known application, and the part that names the server is still to come."""

    def __init__(self, application: str | None = None) -> None:
        self.application = application


def recognise_datagram(data: bytes) -> Finding | None:
    if len(data) >= 1200 and data[0] >= 0xC0 and data[1:5] in _QUIC_VERSIONS:
        return "quic", {}
    return _dns(data)


def recognise_stream(data: bytes) -> Finding | None:
    """Raises UnfinishedError if more bytes could change the answer."""
    for prefix, application in _PREFIXES.items():
        if data.startswith(prefix):
            return application, {}
    recognisers: tuple[Callable[[bytes], Finding | None], ...] = _tls, _http, _dns_over_tcp
    for recognise in recognisers:
        if finding := recognise(data):
            return finding
    if len(data) < max(map(len, _PREFIXES)):
        raise UnfinishedError
    return None


def _http(data: bytes) -> Finding | None:
    if request := read_request(data):
        return "http", {"host": next((host[:255] for host in request.hosts()), None)}
    if could_be_request(data):
        raise UnfinishedError("http" if looks_like_request(data) else None)
    return None


def _tls(data: bytes) -> Finding | None:
    if not _TLS_RECORD.match(data):
        return None
    handshake, at = b"", 0
    while len(data) >= at + 5 and data[at] == _TLS_HANDSHAKE:  # A hello may span records.
        end = at + 5 + int.from_bytes(data[at + 3 : at + 5])
        handshake += data[at + 5 : end]
        at = end
    if data[0] != _TLS_HANDSHAKE or (handshake and handshake[0] != _CLIENT_HELLO):
        return "tls", {"server_name": None}
    size = 4 + int.from_bytes(handshake[1:4])
    if len(handshake) < size:
        raise UnfinishedError("tls")
    return "tls", {"server_name": _server_name(handshake[:size])}


def _server_name(hello: bytes) -> str | None:
    at = 4 + 2 + 32  # Past the message's header, the version and the random bytes.
    for length_bytes in 1, 2, 1:  # Past the session identifier, the cipher suites and the compression methods.
        at += length_bytes + int.from_bytes(hello[at : at + length_bytes])
    at += 2
    while at + 9 <= len(hello):
        kind, size, _, _, name_bytes = unpack_from("!HHHBH", hello, at)
        if kind == _SERVER_NAME:
            return hello[at + 9 : at + 9 + min(name_bytes, 255)].decode("latin-1").lower()
        at += 4 + size
    return None


def _dns_over_tcp(data: bytes) -> Finding | None:
    size = int.from_bytes(data[:2])
    finding = _dns(data[2 : 2 + size])
    if not finding and data[6:8] == b"\x00\x01" and len(data) < 2 + min(size, 512):
        raise UnfinishedError
    return finding


def _dns(message: bytes) -> Finding | None:
    """DNS has no magic number, so this demands a sane header and one well-formed question."""
    try:
        flags, questions, *record_counts = unpack_from("!2xHHHHH", message)
        if flags >> 11 & 15 > 5 or questions != 1 or max(record_counts) > 255:
            return None
        labels, at = [], 12
        while size := message[at]:
            if size > 63 or at + size > 12 + 253:
                return None
            labels.append(message[at + 1 : at + 1 + size])
            at += 1 + size
        record_type, record_class = unpack_from("!HH", message, at + 1)
    except (IndexError, StructError):
        return None
    if not record_type or record_class & 0x7FFF not in _DNS_CLASSES:  # Multicast DNS uses the top bit as a flag.
        return None
    return "dns", {"query": b".".join(labels).decode("latin-1").lower() or "."}
