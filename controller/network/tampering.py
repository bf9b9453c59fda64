"""What others have done to a switch's tables, and the words for it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from controller.steering.rules import AS_READ, CONTROLLER_PORT, IN_PORT, Key, Rule, Table

_PORT_NAMES = {IN_PORT: "in_port", CONTROLLER_PORT: "controller", 0xFFFFFFFA: "normal", 0xFFFFFFFB: "flood"}
_NAMED = 5


class Tampering(NamedTuple):
    foreign: list[Rule]
    lost: dict[Key, Rule | None]  # what stands where a rule of ours should


def find_tampering(
    found: Mapping[Key, Rule], wanted: Mapping[Key, Rule], expected: Callable[[Key], list[Rule | None]] | None
) -> Tampering:
    """`expected` gives what a place may hold by our own doing. At a first reading, only a rule's looks can tell."""

    def is_ours(place: Key) -> bool:
        rule = found.get(place)
        return rule in expected(place) if expected else rule is None or _may_be_left_over(rule)

    return Tampering(
        [rule for place, rule in found.items() if place not in wanted and not is_ours(place)],
        {place: found.get(place) for place, rule in wanted.items() if found.get(place) != rule and not is_ours(place)},
    )


def foreign_news(node: str, rules: Iterable[Rule]) -> str:
    return f"removing from switch {node} what someone else added: {_some_of([*map(_text, rules)])}"


def restored_news(node: str, lost: Mapping[Key, Rule | None]) -> str:
    changes = [
        f"{_place_text(place)} was " + (f"changed to {_actions_text(rule)}" if rule else "deleted")
        for place, rule in lost.items()
    ]
    return f"switch {node} has {len(lost)} of its rules back: {_some_of(changes)}"


def _may_be_left_over(rule: Rule) -> bool:
    """From an earlier flow, route or network. Such a rule passes packets on, by their tag or their metadata."""
    table, _, match = rule.key
    if rule.foreign or rule.expires or table > Table.OUTPUT:
        return False
    if table == Table.OUTPUT:
        return rule.output is not None and "metadata" in dict(match)
    return rule.goto is not None and (rule.metadata is not None or "eth_dst" in dict(match + rule.set_fields))


def _some_of(texts: list[str]) -> str:
    return "; ".join(texts[:_NAMED]) + (f"; and {len(texts) - _NAMED} more" if len(texts) > _NAMED else "")


def _text(rule: Rule) -> str:
    return f"{_place_text(rule.key)} {_actions_text(rule)}"


def _place_text(place: Key) -> str:
    """Much as ovs-ofctl writes it."""
    table, priority, match = place
    fields = [f"{name}={_value_text(name, value)}" for name, value in match if name != AS_READ]
    return ",".join([f"table={table}", f"priority={priority}", *fields])


def _value_text(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return "/".join(_value_text(name, part) for part in value)
    return f"{value:#06x}" if name == "eth_type" else str(value)


def _actions_text(rule: Rule) -> str:
    actions = [f"set_field:{_value_text(name, value)}->{name}" for name, value in rule.set_fields]
    if rule.output is not None:
        actions.append(_PORT_NAMES.get(rule.output, f"output:{rule.output}"))
    if rule.metadata is not None:
        actions.append(f"write_metadata:{rule.metadata}")
    if rule.goto is not None:
        actions.append(f"goto_table:{rule.goto}")
    if rule.foreign:
        actions.append("...")
    return f"actions={','.join(actions) or 'drop'}" + (" with a timeout" if rule.expires else "")
