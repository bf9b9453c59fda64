"""A flow-table entry as a plain value, and the tag that steers a packet."""

from enum import IntEnum
from typing import Any, NamedTuple

from cluspr.wiring import SWITCH_TAG_MASK, switch_tag

# OpenFlow 1.3's reserved ports.
IN_PORT = 0xFFFFFFF8
CONTROLLER_PORT = 0xFFFFFFFD


class Table(IntEnum):
    ENTRY = 0  # tags what hosts send, and sorts what links bring
    STOPS = 1  # acts on a packet whose tag names this switch
    ROUTE = 2  # the standing rules: which port leads to the switch in the tag
    OUTPUT = 3  # sends to the port in the metadata, also if the packet came in on it


# Pairs of an OpenFlow field's name and its value, or its value and mask, sorted by name.
Match = tuple[tuple[str, Any], ...]
# A match on fields that we never use has one more pair, of this name and its bytes, by which it can be removed.
AS_READ = "as read"
# A switch holds at most one rule for each table, priority and match.
Key = tuple[int, int, Match]


class Rule(NamedTuple):
    """Sets fields, then outputs or goes on to a later table. With neither it drops."""

    key: Key
    set_fields: tuple[tuple[str, Any], ...] = ()
    output: int | None = None
    metadata: int | None = None
    goto: int | None = None
    # What we never write, but may read from a switch.
    foreign: bool = False  # it has other actions too
    expires: bool = False


def key(table: Table, priority: int, **fields: Any) -> Key:
    return int(table), priority, tuple(sorted(fields.items()))


def leave_by(rule_key: Key, port: int, **set_fields: str) -> Rule:
    return Rule(rule_key, tuple(set_fields.items()), metadata=port, goto=int(Table.OUTPUT))


def go_to(rule_key: Key, table: Table, **set_fields: str) -> Rule:
    return Rule(rule_key, tuple(set_fields.items()), goto=int(table))


GENERATIONS = 64
MAX_NUMBER = 0xFFFF  # of flows, and of instances
ANY_TAG = "02:00:00:00:00:00", "03:00:00:00:00:00"
_LOCAL_BIT = 0x02 << 40


def tag(dpid: int, flow: int = 0, generation: int = 0, reply: bool = False, stop: int = 0) -> str:
    """A destination MAC: generation (6 bits), binary 10, switch (12), direction (1), stop (11) and flow (16)."""
    return _mac(generation << 42 | _LOCAL_BIT | dpid << 28 | reply << 27 | stop << 16 | flow)


def tags_for(dpid: int) -> tuple[str, str]:
    """The value and mask of every tag whose next stop is this switch."""
    return switch_tag(dpid), SWITCH_TAG_MASK


def handover_mac(position: int, reply: bool, instance: int, flow: int) -> str:
    """The source MAC that tells an NF host which instance a frame is for, and tells the instance whose it is."""
    return _mac(0x06 << 40 | (2 * position + reply) << 32 | instance << 16 | flow)


def _mac(value: int) -> str:
    return value.to_bytes(6).hex(":")
