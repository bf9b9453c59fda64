"""Reads and checks the options that users give to algorithms."""

import json
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from cluspr.errors import InputError, unknown


def parse_options(pairs: Iterable[str] | None, /, **flags: Any) -> dict[str, Any]:
    """Options from NAME=VALUE pairs, where VALUE is JSON or else text, and from those `flags` that are not None."""
    options = {name: value for name, value in flags.items() if value is not None}
    for pair in pairs or ():
        name, equals, text = pair.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or not name:
            raise InputError(f"an option is written NAME=VALUE, not {pair!r}")
        if name in options:
            raise InputError(f"the option {name!r} is given twice")
        if name in ("scenario", "algorithm"):
            raise InputError(f"{name!r} cannot be the name of an algorithm's option")
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except (ValueError, RecursionError):
            options[name] = text
    return options


def number(name: str, value: float, least: float, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= value <= most or value == math.inf:
        raise InputError(f"{name} must be a number {_span(least, most)}, and is {value!r}")
    return value


def whole_number(name: str, value: int, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number {_span(least, most)}, and is {value!r}")
    return value


def switch(name: str, value: bool) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, and is {value!r}")
    return value


def choice(name: str, value: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(unknown(name, str(value), choices))
    return value


def _span(least: float, most: float) -> str:
    return f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
