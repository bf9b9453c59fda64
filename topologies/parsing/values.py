"""The kinds of value that a field can hold. Each reads what people write, and describes itself in JSON Schema."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any

from topologies import limits
from topologies.errors import FormatError, shown, unknown

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\xad]")
_QUANTITY = re.compile(r"([+-]?(?:\d(?:[\d.,'\u2019_ ]*\d)?\.?|[.,]\d+))([eE][+-]?\d{1,3})? *([^\d\s.,+-][^\d]*)?")
_GROUPED = re.compile(r"([1-9]\d{0,2}(?P<by>[.,'\u2019_ ])\d{3}(?:(?P=by)\d{3})*)(?:(?!(?P=by))[.,](\d+))?")
_TWO_WAYS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_YES, _NO = (True, "true", "yes", "on", "y", "1"), (False, "false", "no", "off", "n", "0")
_BYTES = re.compile(r"B(ps|/s)|[bB]yte")


def tidy(text: str) -> str:
    """`text` as it looks: composed accents, plain spaces, and nothing invisible or around it."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text)).replace("\xa0", " ").replace("\u202f", " ")
    return text.strip()


def folded(text: str) -> str:
    """The same for all spellings of a name that differ only in case, spacing or the width of letters."""
    return " ".join(unicodedata.normalize("NFKC", tidy(text)).casefold().split())


class Kind:
    """Any value. Subclasses narrow it."""

    def __init__(self, schema: Mapping[str, Any] | None = None) -> None:
        self._schema = dict(schema or {})

    def read(self, value: Any) -> Any:
        return value

    def schema(self) -> dict[str, Any]:
        return self._schema


class Name(Kind):
    """Text, kept exactly. A whole number counts as its digits."""

    def read(self, value: Any) -> str:
        if not isinstance(value, str):
            if type(value) in (int, float) and abs(value) < 10**30 and value == int(value):
                return str(int(value))
            raise FormatError(f"must be a name, not {shown(value)}")
        if not value or value.isspace():
            raise FormatError("must not be empty")
        if len(value) > limits.NAME_LENGTH:
            raise FormatError(f"{shown(value)} is too long: the limit is {limits.NAME_LENGTH} characters")
        if not value.isprintable() and _CONTROL.search(value):
            raise FormatError(f"{shown(value)} holds a line break or a control character")
        return value

    def schema(self) -> dict[str, Any]:
        return {"type": ["string", "integer"], "minLength": 1, "maxLength": limits.NAME_LENGTH}


class Choice(Kind):
    def __init__(self, noun: str, *choices: str) -> None:
        super().__init__({"enum": list(choices)})
        self.noun, self.choices = noun, choices

    def read(self, value: Any) -> str:
        if value in self.choices:
            return str(value)
        if not isinstance(value, str):
            raise FormatError(f"must be one of {', '.join(self.choices)}, not {shown(value)}")
        if folded(value) not in self.choices:
            raise FormatError(unknown(self.noun, value, self.choices))
        return folded(value)


class Whole(Kind):
    def read(self, value: Any) -> int:
        if isinstance(value, str) and re.fullmatch(r"\d{1,30}", value.strip()):
            return int(value)
        if type(value) is int and value >= 0:
            return value
        if not (number := NUMBER.read(value)).is_integer():
            raise FormatError(f"must be a whole number, not {shown(value)}")
        return int(number)

    def schema(self) -> dict[str, Any]:
        return {"type": "integer", "minimum": 0}


class Flag(Kind):
    def read(self, value: Any) -> bool:
        word = folded(value) if isinstance(value, str) else value
        if word not in (*_YES, *_NO):
            raise FormatError(f"must be true or false, not {shown(value)}")
        return word in _YES

    def schema(self) -> dict[str, Any]:
        return {"type": "boolean"}


@dataclass(frozen=True)
class Quantity(Kind):
    """A number in `unit`. `sizes` gives every accepted unit, in lower case and letters alone, on one scale."""

    unit: str = ""
    sizes: Mapping[str, int] = field(default_factory=dict)
    examples: str = ""
    positive: bool = False
    signed: bool = False
    unbounded: bool = False

    def read(self, value: Any, unit: str = "", decimal_marks: str = ".") -> float:
        """`unit` is that of a bare number. `decimal_marks` settles "1.234" and "1,234".

        It holds the mark that may be trusted as decimal, and after it the other if that is known to part thousands.
        """
        if isinstance(value, str):
            number = self._parse(tidy(value), unit, decimal_marks)
        elif type(value) is float or (isinstance(value, Real) and not isinstance(value, bool)):
            if value > limits.LARGEST_NUMBER**2 and value != math.inf:  # type: ignore[operator]
                raise FormatError(f"is too large: the limit is {limits.LARGEST_NUMBER:g}")
            number = float(max(value, -(limits.LARGEST_NUMBER**2)))
            if unit and math.isfinite(number):
                number = self._convert(repr(number), unit)
        else:
            raise FormatError(f"must be a number, not {shown(value)}")
        if 0 < number <= limits.LARGEST_NUMBER or (self.unbounded and number == math.inf):
            return number
        if not math.isfinite(number):
            raise FormatError(f"must be a finite number, not {shown(value)}")
        if number > 0:
            raise FormatError(f"is too large: the limit is {limits.LARGEST_NUMBER:g}")
        if self.positive:
            raise FormatError(f"must be above zero, not {shown(value)}")
        if number < 0 and not self.signed:
            raise FormatError(f"must not be negative, and is {shown(value)}")
        return number + 0.0

    def knows(self, unit: str) -> bool:
        return _letters(unit) in self.sizes

    def _parse(self, text: str, unit: str, decimal_marks: str) -> float:
        if not unit and len(text) < 16 and text.isascii() and text.isdigit():
            return float(text)
        if text.casefold() in ("inf", ".inf", "infinity", "\u221e"):
            return math.inf
        parts = _QUANTITY.fullmatch(text.replace("\u2212", "-")) if len(text) < 100 else None
        digits = _plain_digits(parts[1], decimal_marks) if parts else None
        if not parts or digits is None:
            raise FormatError(f"must be a number, not {shown(text)}")
        number, unit = digits + (parts[2] or ""), parts[3] or unit
        return self._convert(number, unit) if unit else float(number)

    def _convert(self, number: str, unit: str) -> float:
        if "bps" in self.sizes and _BYTES.search(unit):
            raise FormatError(f"{shown(unit)} may mean bytes; give rates in bits, as {self.examples}")
        if not self.knows(unit):
            raise FormatError(f"unknown unit {shown(unit)}; use {self.examples or 'a plain number'}")
        # In decimal, so that 0.07 s is exactly the 70 ms that a file in ms would give.
        return float(Decimal(number) * self.sizes[_letters(unit)] / self.sizes[_letters(self.unit)])

    def schema(self) -> dict[str, Any]:
        bound = {"exclusiveMinimum" if self.positive else "minimum": 0, "maximum": limits.LARGEST_NUMBER}
        if not self.sizes:
            return {"type": "number", **bound}
        pattern = r"^\s*[0-9.][0-9.,]*([eE][+-]?[0-9]+)?\s*[A-Za-z\u00b5\u03bc/]*\s*$"
        return {"type": ["number", "string"], **bound, "pattern": pattern + ("|^inf$" if self.unbounded else "")}


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d., ]{0,50}([eE][-+]?\d+)?", tidy(text)))


def _letters(unit: str) -> str:
    return re.sub(r"[\s/_]", "", unit.casefold()).replace("\u03bc", "u")


def _plain_digits(text: str, decimal_marks: str) -> str | None:
    sign, digits = "-" if text[0] == "-" else "", text.lstrip("+-")
    if (either := _TWO_WAYS.fullmatch(digits)) and either[1] == decimal_marks[1:]:
        return sign + digits.replace(either[1], "")
    if either and either[1] not in decimal_marks:
        whole, rest = digits.split(either[1])
        decimal = f"{whole}.{rest[:2]}" if rest.endswith("0") else f"{whole}.{rest}0"
        raise FormatError(f"{text!r} may mean {whole}{rest} or {decimal}; write one of those")
    if not either and (grouped := _GROUPED.fullmatch(digits)):
        return f"{sign}{grouped[1].replace(grouped['by'], '')}.{grouped[3] or 0}"
    return sign + digits.replace(",", ".") if re.fullmatch(r"\d*[.,]?\d*", digits) else None


def decimal_mark(text: str) -> str:
    """The decimal mark that a number shows beyond doubt, or "" if it shows none."""
    parts = _QUANTITY.fullmatch(text) if len(text) < 100 else None
    digits = parts[1].lstrip("+-") if parts else ""
    if grouped := _GROUPED.fullmatch(digits):
        return digits[len(grouped[1])] if grouped[3] else ""
    return "," if "," in digits else "." if "." in digits else ""


def is_two_ways(text: str) -> bool:
    """Whether a number's mark may be decimal or may part thousands."""
    parts = _QUANTITY.fullmatch(text) if len(text) < 100 else None
    return bool(parts and _TWO_WAYS.fullmatch(parts[1].lstrip("+-")))


def _sizes(*groups: tuple[str, int]) -> dict[str, int]:
    return {unit: size for units, size in groups for unit in units.split()}


_RATES = {
    prefix + unit: 1000**power
    for power, prefix in enumerate(("", "k", "m", "g", "t"))
    for unit in ("bps", "bs", "bit", "bits", "bitps", "bitss", "bitsec", "bitssec", *([""] if prefix else []))
}
_TIMES = _sizes(
    ("ns", 1),
    ("us usec microseconds", 10**3),
    ("ms msec millisecond milliseconds", 10**6),
    ("s sec secs second seconds", 10**9),
    ("min mins minute minutes", 60 * 10**9),
    ("h hour hours", 3600 * 10**9),
)

NAME = Name()
WHOLE = Whole()
NUMBER = Quantity()
COORDINATE = Quantity(signed=True)
RATE = Quantity("Mbit/s", _RATES, "bps, kbps, Mbps or Gbps", positive=True)
RATE_OR_ZERO = replace(RATE, positive=False)
DELAY = Quantity("ms", _TIMES, "us, ms, s, min or h")
TIME = Quantity("s", _TIMES, "us, ms, s, min or h")
MEMORY = Quantity("GB", _sizes(("mb mib", 1), ("gb gib g", 2**10), ("tb tib", 2**20)), "MB, GB or TB")
LENGTH = Quantity("km", _sizes(("m", 1000), ("km", 10**6), ("mi miles", 1_609_344)), "m, km or mi")
