"""All that defines a sweep, from flags, a file or Python."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cluspr.algorithms.common.options import number, parse_options, whole_number
from cluspr.errors import InputError
from cluspr.formats.fields import PATH, check_version
from cluspr.sweeps.design.entrants import Entrant, split_at_commas
from topologies.errors import FormatError, inside, shown
from topologies.parsing.documents import document_of
from topologies.parsing.records import Field, Record
from topologies.parsing.source import read_source
from topologies.parsing.values import TIME, WHOLE, Kind

VERSION = 1
MOST_TRIALS = 1_000_000

_ALGORITHM = Record(
    Field("name", PATH, aliases="algorithm"), Field("label", PATH), Field("options", Kind()), required=["name"]
)
_FILE = Record(
    Field("version", Kind()),
    Field("description", Kind(), aliases="name title comment"),
    Field("scenario", Kind()),
    Field("algorithms", Kind(), aliases="algorithm"),
    Field("vary", Kind()),
    Field("settings", Kind(), aliases="set"),
    Field("seeds", WHOLE),
    Field("first_seed", WHOLE),
    Field("timeout_s", TIME),
    Field("metrics", Kind(), aliases="metric"),
    Field("include", Kind()),
    Field("testbed", Kind()),
    Field("folder", PATH),
    Field("record", Kind()),
    required=["algorithms"],
)


@dataclass(frozen=True)
class Sweep:
    """The keys of a sweep's file. Paths start from `folder`. `record` is what an earlier run noted of itself."""

    scenario: str | Mapping[str, Any] | None = None
    algorithms: Sequence[str | Mapping[str, Any]] = ()
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    seeds: int = 10
    first_seed: int = 0
    timeout_s: float = 600
    metrics: Sequence[str] = ()
    include: Sequence[str] = ()
    testbed: Mapping[str, Any] = field(default_factory=dict)
    folder: Path = Path()
    record: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Any, **given: Any) -> "Sweep":
        """`source` is a sweep's file or a scenario. What is `given` replaces the file's, or adds to its mappings."""
        stated = read_file(source) if isinstance(source, str | os.PathLike) else None
        if stated is None:
            stated = {"scenario": _as_document(source)}
        elif stated["folder"] != Path():
            given = _from_working_folder(given)
        for name, value in given.items():
            if value is not None:
                value = _plain(name, [value] if name in _LISTS and isinstance(value, str | os.PathLike) else value)
                if name in ("vary", "settings", "testbed"):
                    if not isinstance(value, dict):
                        raise InputError(f"{name} must be a mapping of names, not {shown(value)}")
                    if other := {"vary": "settings", "settings": "vary"}.get(name):
                        kept = value.keys() & (given.get(other) or {})
                        stated[other] = {k: v for k, v in stated.get(other, {}).items() if k not in value or k in kept}
                    value = stated.get(name, {}) | value
                stated[name] = value
        return cls(**stated)

    def __post_init__(self) -> None:
        whole_number("seeds", self.seeds, 1, MOST_TRIALS)
        whole_number("the first seed", self.first_seed, 0, 2**31)
        number("the timeout", self.timeout_s, 0)
        if not self.algorithms:
            raise InputError("a sweep needs algorithms; give --algorithm for each")
        for name, values in self.vary.items():
            if not isinstance(values, list) or not values or None in values or "" in values:
                raise InputError(f"{name} needs a list of values to vary over, with none empty, such as 100,200")
            if len({text_of(float(each) if type(each) is int else each) for each in values}) < len(values):
                raise InputError(f"{name} is to take one value twice")

    @property
    def seed_range(self) -> range:
        return range(self.first_seed, self.first_seed + self.seeds)

    def entrants(self) -> list[Entrant]:
        found: dict[str, Entrant] = {}
        for each in self.algorithms:
            entrant = Entrant.parse(each) if isinstance(each, str) else _entrant(each)
            if entrant.label in found:
                raise InputError(f"the algorithm {entrant.label!r} is given twice; give each its own options or label")
            name, is_file = entrant.name, entrant.name.rpartition(":")[0].endswith(".py")
            name = os.path.join(self.folder, os.path.expanduser(name)) if is_file else name
            found[entrant.label] = Entrant(entrant.label, name, entrant.options)
        return list(found.values())


_LISTS = ("algorithms", "metrics", "include")


def text_of(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def value_of(text: str) -> Any:
    """JSON, or else text, as with the options of algorithms."""
    return parse_options([f"value={text.strip()}"])["value"]


def assignments(flag: str, texts: Iterable[str] | None, *, are_lists: bool = False) -> dict[str, Any]:
    found = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not name or not equals:
            raise InputError(f"{flag} takes NAME=VALUE{',VALUE...' * are_lists}, and got {text!r}")
        if name in found:
            raise InputError(f"{flag} names {name} twice")
        found[name] = list(map(value_of, split_at_commas(value))) if are_lists else value_of(value)
    return found


def read_file(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """None if it is no sweep's file, which is YAML or JSON that names algorithms or something to vary."""
    name = os.fspath(path)
    if not name.lower().endswith((".yaml", ".yml", ".json")) or not os.path.isfile(name):
        return None
    try:
        with document_of(read_source(name, [])) as document:
            matches = map(_FILE.match, document) if isinstance(document, dict) else ()
            if (
                not any(match and match[0].name in ("algorithms", "vary") for match in matches)
                or "instances" in document
            ):
                return None
            check_version(document, VERSION)
            return _stated(_FILE.read(document), Path(name).parent, is_typed=name.lower().endswith(".json"))
    except FormatError as error:
        raise InputError(str(error)) from None


def _stated(stated: dict[str, Any], folder: Path, is_typed: bool) -> dict[str, Any]:
    def typed(value: Any) -> Any:
        """Our YAML reader leaves all as text."""
        if isinstance(value, dict):
            return {key: typed(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(typed, value))
        return value_of(value) if isinstance(value, str) and not is_typed else value

    for key in stated.keys() & {"vary", "settings", "testbed", "record"}:
        if not isinstance(stated[key], dict):
            raise FormatError(f"must be a mapping of names, not {shown(stated[key])}", key)
    for name, values in stated.get("vary", {}).items():
        if isinstance(values, str):
            stated["vary"][name] = split_at_commas(values)
    for key in stated.keys() & {"vary", "settings", "testbed"}:
        stated[key] = typed(stated[key])
    for key in stated.keys() & _LISTS:
        stated[key] = stated[key] if isinstance(stated[key], list) else [stated[key]]
        for index, each in enumerate(stated[key]):
            with inside(key, index):
                if key == "algorithms" and not isinstance(each, str):
                    each = _ALGORITHM.read(each)
                    stated[key][index] = each | {"options": typed(each.get("options", {}))}
                else:
                    PATH.read(each)
    if not isinstance(stated.get("scenario", ""), str | dict):
        raise FormatError("must be a scenario's file, a network's name, or a scenario written out", "scenario")
    stated["folder"] = folder / os.path.expanduser(stated.get("folder", ""))
    return {key: value for key, value in stated.items() if key not in ("version", "description")}


def _entrant(stated: Any) -> Entrant:
    try:
        read = _ALGORITHM.read(stated)
    except FormatError as error:
        raise InputError(f"an algorithm: {error}") from None
    if not isinstance(options := read.get("options", {}), dict):
        raise InputError(f"the options of {read['name']} must be a mapping of names, not {shown(options)}")
    own = Entrant.parse(read["name"])
    label = ",".join([own.label, *(f"{name}={text_of(value)}" for name, value in options.items())])
    return Entrant(read.get("label", label), own.name, {**own.options, **options})


def _from_working_folder(given: dict[str, Any]) -> dict[str, Any]:
    """Paths that are given beside a file start from here, and not from its folder."""

    def whole(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: whole(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(whole, value))
        if not isinstance(value, str | os.PathLike):
            return value
        file = os.fspath(value).partition(".py:")[0] + ".py" * (".py:" in os.fspath(value))
        return (
            os.path.join(os.getcwd(), value)
            if os.path.isfile(file) or (os.sep in file and os.path.isdir(file))
            else value
        )

    return whole(given)


def _as_document(source: Any) -> str | Mapping[str, Any] | None:
    from cluspr.formats import load_scenario, to_json
    from cluspr.model import Scenario

    if source is None or isinstance(source, str | os.PathLike | Mapping):
        return _plain("the scenario", source)
    return to_json(source if isinstance(source, Scenario) else load_scenario(source))


def _plain(name: str, value: Any) -> Any:
    """As JSON would hold it, so that it can be recorded: ranges and arrays become lists, and paths text."""

    def plainer(each: Any) -> Any:
        if isinstance(each, os.PathLike):
            return os.fspath(each)
        if hasattr(each, "tolist"):
            return each.tolist()
        if isinstance(each, Iterable) and not isinstance(each, bytes):
            return dict(each) if isinstance(each, Mapping) else list(each)
        advice = "; name an algorithm as FILE.py:NAME or MODULE:NAME" * callable(each)
        raise InputError(f"{name}: a {type(each).__name__} cannot be recorded or sent to a worker{advice}")

    return json.loads(json.dumps(value, default=plainer))
