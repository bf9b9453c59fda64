"""The one error that readers raise. It learns its file, line and field on the way up."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class FormatError(ValueError):
    """Input that is wrong or ambiguous. `field` is the way to the value, such as ("flows", 3, "src")."""

    def __init__(self, cause: str, *field: str | int, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.field = field
        self.line = line
        self.file: str | None = None

    def within(self, *field: str | int, line: int | None = None) -> "FormatError":
        """Add the enclosing place, unless the error comes from another file."""
        if self.file is None:
            self.field = (*field, *self.field)
            self.line = self.line or line
        return self

    def __str__(self) -> str:
        field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.field)
        line = f"line {self.line}" if self.line else ""
        place = ", ".join(part for part in (self.file, line, field.removeprefix(".")) if part)
        return printable(f"{place}: {self.cause}" if place else self.cause)


@contextmanager
def inside(*field: str | int, line: int | None = None) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        error.within(*field, line=line)
        raise


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would act on."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower_case = {choice.casefold(): choice for choice in known}
    found = get_close_matches(name[:200].casefold(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[found[0]] if found else None


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    choices = list(known)
    if match := nearest(name, choices):
        return f"unknown {kind} {shown(name)}; did you mean {match!r}?"
    listing = ", ".join(choices[:14]) + (", ..." if len(choices) > 14 else "")
    return f"unknown {kind} {shown(name)}" + (f"; choose from {listing}" if choices else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Iterable[str], most: int = 3) -> str:
    """The first few of `names`, for a note."""
    listed = list(names)
    return ", ".join(map(shown, listed[:most])) + (", ..." if len(listed) > most else "")
