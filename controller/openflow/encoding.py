"""Our rules as OpenFlow 1.3 flow-mod messages, and the request to watch them.

The framework's encoder gives the same bytes, as a test shows. It is too slow for thousands of rules at once.
"""

import socket
import struct
from collections.abc import Callable
from typing import Any

from controller.steering.rules import AS_READ, Match, Rule

ALL_METADATA = 2**64 - 1

_VERSION, _FLOW_MOD, _ADD, _DELETE_STRICT, _ANY = 4, 14, 0, 4, 0xFFFFFFFF
_GOTO_TABLE, _WRITE_METADATA, _APPLY_ACTIONS = 1, 2, 4
_OUTPUT, _SET_FIELD, _WHOLE_PACKET = 0, 25, 0xFFFF
_OXM_MATCH, _OXM_BASIC = 1, 0x8000
_MULTIPART_REQUEST, _EXPERIMENTER, _ONF, _FLOW_MONITOR = 18, 0xFFFF, 0x4F4E4600, 1870
_ADDED_DELETED_MODIFIED, _ALL_TABLES = 0b1110, 0xFF


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def _integer(size: int) -> Callable[[int], bytes]:
    return lambda value: value.to_bytes(size)


# Each field's number, and how its value is packed. In this order every field follows its prerequisites.
_FIELDS: dict[str, tuple[int, Callable[[Any], bytes]]] = {
    "in_port": (0, _integer(4)),
    "metadata": (2, _integer(8)),
    "eth_dst": (3, _mac),
    "eth_src": (4, _mac),
    "eth_type": (5, _integer(2)),
    "ip_proto": (10, _integer(1)),
    "ipv4_src": (11, socket.inet_aton),
    "ipv4_dst": (12, socket.inet_aton),
    "tcp_src": (13, _integer(2)),
    "tcp_dst": (14, _integer(2)),
    "udp_src": (15, _integer(2)),
    "udp_dst": (16, _integer(2)),
}


def can_encode(match: Match) -> bool:
    """A rule that someone else wrote may match on any field."""
    return all(name in _FIELDS for name, _ in match)


def flow_mod(rule: Rule, xid: int, *, delete: bool = False) -> bytes:
    table, priority, match = rule.key
    if (fields := dict(match).get(AS_READ)) is None:
        fields = b"".join(_field(*pair) for pair in sorted(match, key=lambda pair: _FIELDS[pair[0]][0]))
    body = struct.pack("!16xBB4xHIII4x", table, _DELETE_STRICT if delete else _ADD, priority, _ANY, _ANY, _ANY)
    body += _padded(struct.pack("!HH", _OXM_MATCH, 4 + len(fields)) + fields) + _instructions(rule)
    return struct.pack("!BBHI", _VERSION, _FLOW_MOD, 8 + len(body), xid) + body


def monitor_request(xid: int) -> bytes:
    """Asks to be told of every change to any table. It is the ONF's extension 187.

    Open vSwitch expects a match with its header, which the framework's own request leaves out.
    """
    body = struct.pack("!H6xII", _EXPERIMENTER, _ONF, _FLOW_MONITOR)
    body += struct.pack("!IHHIB3xHH4x", 1, _ADDED_DELETED_MODIFIED, 4, _ANY, _ALL_TABLES, _OXM_MATCH, 4)
    return struct.pack("!BBHI", _VERSION, _MULTIPART_REQUEST, 8 + len(body), xid) + body


def _instructions(rule: Rule) -> bytes:
    actions = b"".join(_element(_SET_FIELD, _field(*pair)) for pair in rule.set_fields)
    if rule.output is not None:
        actions += _element(_OUTPUT, struct.pack("!IH", rule.output, _WHOLE_PACKET))
    instructions = _element(_APPLY_ACTIONS, bytes(4) + actions) if actions else b""
    if rule.metadata is not None:
        instructions += _element(_WRITE_METADATA, struct.pack("!4xQQ", rule.metadata, ALL_METADATA))
    if rule.goto is not None:
        instructions += _element(_GOTO_TABLE, bytes([rule.goto]))
    return instructions


def _field(name: str, value: Any) -> bytes:
    number, pack = _FIELDS[name]
    masked = isinstance(value, tuple)
    payload = pack(value[0]) + pack(value[1]) if masked else pack(value)
    return struct.pack("!HBB", _OXM_BASIC, number << 1 | masked, len(payload)) + payload


def _element(kind: int, payload: bytes) -> bytes:
    """An action or an instruction. Its length, unlike a match's, counts its padding."""
    return _padded(struct.pack("!HH", kind, (4 + len(payload) + 7) // 8 * 8) + payload)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)
