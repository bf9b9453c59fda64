"""Looking up the nodes and NF types that a scenario refers to."""

from collections.abc import Iterable

from topologies.errors import FormatError, unknown
from topologies.parsing.values import folded


class Names:
    """A name is found as it is spelled or, where only one fits, whatever its case and spacing."""

    def __init__(self, kind: str, names: Iterable[str], dropped: Iterable[str] = ()) -> None:
        self.kind = kind
        self.exact = {name: name for name in names}
        self.dropped = frozenset(dropped)
        self.loose: dict[str, list[str]] = {}
        for name in self.exact:
            self.loose.setdefault(folded(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return name in self.exact or folded(name) in self.loose

    def find(self, name: str, *field: str | int) -> str:
        if name in self.exact:
            return self.exact[name]
        if name in self.dropped:
            raise FormatError(f"{name!r} is unreachable: it lies outside the network's largest component", *field)
        if (whole := name.removesuffix(".0")).isdigit() and whole in self.exact:  # as data frames write numbers
            return whole
        fitting = self.loose.get(folded(name)) or [known for known in self.exact if known.startswith(f"{name}#")]
        if len(fitting) > 1:
            raise FormatError(f"the {self.kind} {name!r} may be {' or '.join(map(repr, fitting[:5]))}", *field)
        if name not in self:
            raise FormatError(unknown(self.kind, name, self.exact), *field)
        return fitting[0]


def check_unique(names: Iterable[str], what: str, section: str) -> None:
    seen: dict[str, int] = {}
    for index, name in enumerate(names):
        if (first := seen.setdefault(name, index)) != index:
            raise FormatError(f"duplicate {what} {name!r}: {section}[{first}] has it too", section, index)
