"""A switch's list of its rules, as plain values.

The framework's decoder is slow, and loses the whole list to one action that it does not know. Others may write any.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

from controller.openflow import framework
from controller.openflow.encoding import ALL_METADATA, can_encode
from controller.steering.rules import AS_READ, Rule

ofp = framework.load("ofproto.ofproto_v1_3")

_ENTRY = struct.Struct("!HBx8xHI30x")  # its length, table, priority and two timeouts. The match follows.


def read_rules(entries: bytes) -> Iterator[Rule]:
    """Rules are compared by what they do, not by a cookie, so one that was edited by hand is put right too."""
    start = 0
    while start < len(entries):
        length, table, priority, timeouts = _ENTRY.unpack_from(entries, start)
        yield _rule(table, priority, bool(timeouts), entries[start + _ENTRY.size : start + length])
        start += max(length, _ENTRY.size)


def tells_of_others(updates: bytes) -> bool:
    """Whether a flow monitor's updates hold a change that is not ours. Those it abbreviates."""
    return any(event != ofp.ONFFME_ABBREV for event, _ in _elements(updates, length_first=True))


@lru_cache(maxsize=2**15)  # many switches have the same rules, and one may be read again and again
def _rule(table: int, priority: int, expires: bool, body: bytes) -> Rule:
    match_end = int.from_bytes(body[2:4])
    fields = body[4:match_end]
    match = list(_fields(fields))
    if not can_encode(tuple(match)):
        match.append((AS_READ, fields))
    rule = Rule((table, priority, tuple(sorted(match, key=lambda pair: pair[0]))), expires=expires)
    for kind, payload in _elements(body[(match_end + 7) // 8 * 8 :]):
        if kind == ofp.OFPIT_GOTO_TABLE:
            rule = rule._replace(goto=payload[0])
        elif kind == ofp.OFPIT_WRITE_METADATA and int.from_bytes(payload[12:]) == ALL_METADATA:
            rule = rule._replace(metadata=int.from_bytes(payload[4:12]))
        elif kind == ofp.OFPIT_APPLY_ACTIONS:
            rule = _with_actions(rule, payload[4:])
        else:
            rule = rule._replace(foreign=True)
    return rule


def _with_actions(rule: Rule, actions: bytes) -> Rule:
    for kind, payload in _elements(actions):
        if rule.output is None and kind == ofp.OFPAT_SET_FIELD:
            rule = rule._replace(set_fields=(*rule.set_fields, next(_fields(payload))))
        elif rule.output is None and kind == ofp.OFPAT_OUTPUT:
            rule = rule._replace(output=int.from_bytes(payload[:4]))
        else:
            rule = rule._replace(foreign=True)
    return rule


def _fields(data: bytes) -> Iterator[tuple[str, Any]]:
    while data:
        field, data = data[: 4 + data[3]], data[4 + data[3] :]
        pair = f"field_{field[:3].hex()}", field[4:].hex()
        with suppress(Exception):  # which the framework raises, bare, for a field of a size that it does not expect
            pair = ofp.oxm_to_user(*ofp.oxm_parse(field, 0)[:3])
        yield pair


def _elements(data: bytes, length_first: bool = False) -> Iterator[tuple[int, bytes]]:
    """The kind and payload of each action, instruction or update."""
    start = 0
    while start < len(data):
        kind, length = struct.unpack_from("!HH", data, start)[:: -1 if length_first else 1]
        yield kind, data[start + 4 : start + length]
        start += max(length, 4)
