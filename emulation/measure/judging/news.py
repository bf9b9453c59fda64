"""Sums up the controller's events during a run, for its notes."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

# An event of any other kind is an "other event".
_KINDS = {
    "failure": (
        "link_down", "switch_down", "instance_failed", "engine_failed", "flow_failed", "flows_unserved", "move_failed",
        "rules_refused",
    ),
    "repair": ("flows_rerouted", "flows_restored", "instance_restarted", "rules_restored"),
    "move": ("flows_moved",),
    "comeback": ("link_up", "switch_up"),
}  # fmt: skip
_NOUNS = {kind: noun for noun, kinds in _KINDS.items() for kind in kinds}
_OVERLOADED, _RELIEVED = "instance_overloaded", "instance_relieved"
_MOST_NAMED = 5


def notes_on(events: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    if handled := [event for event in events if event["kind"] not in (_OVERLOADED, _RELIEVED)]:
        counts = Counter(_NOUNS.get(event["kind"], "other event") for event in handled)
        listed = ", ".join(_counted(number, noun) for noun, number in counts.items())
        yield f"The controller handled {listed}. First: {handled[0]['message']}"
    if overloads := [event for event in events if event["kind"] == _OVERLOADED]:
        blamed = list(dict.fromkeys(flow for event in overloads for flow in event["flows"]))
        named = ", ".join(blamed[:_MOST_NAMED]) + (" and others" if blamed[_MOST_NAMED:] else "")
        cause = f"{named} sent more than booked" if blamed else "no flow is to blame"
        yield f"Instances reported {_counted(len(overloads), 'overload')}: {cause}. First: {overloads[0]['message']}"


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
