"""Named resources with their amounts: what a node has, or what an instance needs."""

import re
from collections.abc import Mapping
from typing import Any

from topologies import limits
from topologies.errors import FormatError, inside, shown
from topologies.parsing.values import NAME, NUMBER, Kind, tidy

# Every node and NF type has these, under keys of their own.
BUILT_IN_RESOURCES = ("cores", "memory_gb")

# A comma between digits is part of a number.
_BETWEEN_ENTRIES = re.compile(r"[;|\n]|(?<!\d),|,(?!\d)")
_ENTRY = re.compile(r"([^\W\d][^\s:=]*)(?:(?: ?[:=] ?| )(.+))?")


class Amounts(Kind):
    """`{gpu: 2, ssd: 100}`, or in one cell `gpu=2; ssd=100`. A name alone, in text or in a list, stands for one."""

    def read(self, value: Any, decimal_marks: str = ".") -> dict[str, float]:
        if isinstance(value, str):
            limits.check_count(len(value), limits.RESOURCES * limits.NAME_LENGTH, "characters")
            value = [part for part in _BETWEEN_ENTRIES.split(tidy(value).strip("{}[]")) if part.strip(" \t\r-")]
        if not isinstance(value, Mapping | list | tuple):
            raise FormatError(f"must name resources and their amounts, as in {{gpu: 2}}, not {shown(value)}")
        limits.check_count(len(value), limits.RESOURCES, "resources")
        amounts: dict[str, float] = {}
        for key, amount in value.items() if isinstance(value, Mapping) else map(_entry, value):
            if (name := NAME.read(key)) in BUILT_IN_RESOURCES:
                raise FormatError(f"{name} has a key of its own, beside this one")
            if name in amounts:
                raise FormatError(f"gives {name} a second time")
            with inside(name):
                amounts[name] = NUMBER.read(amount, "", decimal_marks)
        return amounts

    def schema(self) -> dict[str, Any]:
        by_name = {
            "type": "object",
            "propertyNames": {"not": {"enum": list(BUILT_IN_RESOURCES)}},
            "additionalProperties": NUMBER.schema(),
            "maxProperties": limits.RESOURCES,
        }
        return {"anyOf": [by_name, {"type": "array", "items": {"type": "string"}}, {"type": "string"}]}


AMOUNTS = Amounts()


def layered(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Each layer's settings replace those of the layers before it. Amounts do so name by name."""
    settings: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            settings[key] = {**settings.get(key, {}), **value} if isinstance(value, Mapping) else value
    return settings


def _entry(written: Any) -> tuple[str, Any]:
    if isinstance(written, Mapping) and len(written) == 1:  # as YAML reads [gpu: 2]
        return next(iter(written.items()))
    parts = isinstance(written, str) and _ENTRY.fullmatch(" ".join(re.sub("['\"]", "", written).split()))
    if not parts:
        raise FormatError(f"{shown(written)} must be a resource's name and then its amount, as in gpu=2")
    return parts[1], parts[2] or 1
