"""Records: which fields a mapping or a table's row may have, and how their names may be spelled."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from topologies import limits
from topologies.errors import FormatError, nearest, shown, unknown
from topologies.parsing.amounts import Amounts
from topologies.parsing.values import Kind, Quantity, tidy


@dataclass(frozen=True)
class Field:
    """`aliases` are other names, with spaces between them. Any name of a quantity may be followed by a unit.

    A `lenient` field has a name that tables use for other things too: a column that does not fit it is ignored.
    """

    name: str
    kind: Kind
    about: str = ""
    aliases: str = ""
    lenient: bool = False

    @property
    def stem(self) -> str:
        """The name without its unit."""
        return self.name.rpartition("_")[0] if isinstance(self.kind, Quantity) and self.kind.unit else self.name

    def read(self, value: Any, unit: str = "", decimal_marks: str = ".") -> Any:
        if isinstance(self.kind, Quantity):
            return self.kind.read(value, unit, decimal_marks)
        return self.kind.read(value, decimal_marks) if isinstance(self.kind, Amounts) else self.kind.read(value)


class Record(Kind):
    """Names match whatever their case and punctuation: `max_delay_ms`, `maxDelay` and `Max delay (s)` are one field."""

    def __init__(self, *fields: Field, required: Iterable[str] = ()) -> None:
        self.fields = {field.name: field for field in fields}
        self.required = tuple(required)
        self._by_stem = {_joined(name): field for field in fields for name in (field.stem, *field.aliases.split())}
        self.match = lru_cache(maxsize=256)(self._match)

    def only(self, *names: str) -> "Record":
        return Record(*(self.fields[name] for name in names))

    def _match(self, key: str) -> tuple[Field, str] | None:
        """The field that `key` names, and the unit that it states, if any."""
        words = _words(key)
        for cut in range(len(words), 0, -1):
            if field := self._by_stem.get("".join(words[:cut]).casefold()):
                unit = "/".join(word for word in words[cut:] if word.casefold() != "in")
                if not unit or (isinstance(field.kind, Quantity) and field.kind.knows(unit)):
                    return field, unit
        return None

    def near_miss(self, key: str, taken: Iterable[str]) -> str | None:
        """The field, not among `taken`, that `key` is most likely a slip for."""
        free = {stem: field.name for stem, field in self._by_stem.items() if field.name not in taken}
        free |= {_joined(name): name for name in free.values()}
        words = _words(key)
        for cut in range(len(words), 0, -1):  # "Rate (pps)" and "rate_mpbs" are slips in the unit.
            stem = "".join(words[:cut]).casefold()
            if stem in free and isinstance(self.fields[free[stem]].kind, Quantity):
                return free[stem]
        match = nearest(_joined(key), free, cutoff=0.81)
        return free[match] if match else None

    def read(self, value: Any) -> dict[str, Any]:
        """The values by their fields' names. A null counts as not given."""
        if not isinstance(value, Mapping):
            raise FormatError(
                f"must be a mapping with keys such as {', '.join([*self.fields][:3])}, not {shown(value)}"
            )
        values: dict[str, Any] = {}
        for key, member in value.items():
            try:
                if field := self.fields.get(key):
                    unit = ""
                elif match := self.match(str(key)):
                    field, unit = match
                else:
                    raise FormatError(self._unknown_key(str(key)))
                if field.name in values:
                    raise FormatError(f"gives {field.name} a second time")
                if member is not None:
                    values[field.name] = field.read(member, unit) if unit else field.kind.read(member)
            except FormatError as error:
                raise error.within(str(key)[:80]) from None
        for name in self.required:
            if name not in values:
                raise FormatError(f"{name} is missing")
        return values

    def _unknown_key(self, key: str) -> str:
        if meant := self.near_miss(key, ()):
            return f"unknown key {shown(key)}; did you mean {meant!r}?"
        return unknown("key", key, self.fields)

    def schema(self) -> dict[str, Any]:
        properties = {
            name: {"description": field.about, **field.kind.schema()}
            for field in self.fields.values()
            for name in (field.name, field.stem)
        }
        spellings = [dict.fromkeys((name, self.fields[name].stem)) for name in self.required]
        needed = [{"anyOf": [{"required": [key]} for key in keys]} for keys in spellings if len(keys) > 1]
        plain = [key for keys in spellings if len(keys) == 1 for key in keys]
        required = ({"required": plain} if plain else {}) | ({"allOf": needed} if needed else {})
        return {"type": "object", "properties": properties, "additionalProperties": False, **required}


class ListOf(Kind):
    def __init__(self, item: Kind, limit: int, things: str) -> None:
        self.item, self.limit, self.things = item, limit, things

    def read(self, value: Any) -> list[Any]:
        if not isinstance(value, list | tuple):
            raise FormatError(f"must be a list, not {shown(value)}")
        limits.check_count(len(value), self.limit, self.things)
        items: list[Any] = []
        try:
            for item in value:
                items.append(self.item.read(item))
        except FormatError as error:
            raise error.within(len(items)) from None
        return items

    def schema(self) -> dict[str, Any]:
        return {"type": "array", "items": self.item.schema(), "maxItems": self.limit}


def _words(key: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", tidy(key[:100])))


def _joined(key: str) -> str:
    return "".join(_words(key)).casefold()
