"""A scenario with some of its settings changed, drawn for each seed as `cluspr plan --seed` draws it."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cluspr.errors import InputError
from cluspr.formats.fields import FLOW_FILE, GENERATED_FLOWS, NF_SETTINGS, PRICES, SCENARIO
from cluspr.formats.file_kinds import split_formats
from cluspr.formats.scenario.scenarios import Loader
from cluspr.model import Scenario
from topologies.errors import FormatError
from topologies.fields import NODE
from topologies.parsing.records import Record
from topologies.parsing.source import Source

Key = tuple[str, ...]

# The input options of `cluspr plan`. The first replace a scenario's keys, and the others apply to all its flows.
_REPLACING = ("network", "flows", "nf_types", "delays", "roles", "format")
_OF_ALL_FLOWS = ("chain", "total_mbps", "batch_s")
_PATHS = ("scenario", "network", "flows", "nf_types")
_AS_GENERATE_SAYS = {"arrival_rate": "arrivals_per_s", "rate": "mean_rate_mbps", "sigma": "rate_sigma"}
_FLOWS = Record(*(GENERATED_FLOWS.fields | FLOW_FILE.fields).values())
_NAMED_PARTS = {"nf_types": NF_SETTINGS, "nodes": NODE}
FLOW_NAMES = (*(name for field in _FLOWS.fields.values() for name in (field.stem, field.name)), *_AS_GENERATE_SAYS)
NAMES = tuple(dict.fromkeys(("scenario", *SCENARIO.fields, *FLOW_NAMES)))


def key_of(name: str) -> Key | None:
    """The way to what `name` sets in a scenario, or None if it is nothing there."""
    first, *rest = name.split(".")
    first = first.replace("-", "_")
    if name == "scenario":
        return (name,)
    if first in SCENARIO.fields:
        return (first, *rest) if first != "nodes" or len(rest) < 2 else (first, ".".join(rest[:-1]), rest[-1])
    if rest or first in ("seed", "file"):
        return None
    if first in PRICES.fields:
        return "prices", first
    first = _AS_GENERATE_SAYS.get(first, first)
    if field := next((field for field in _FLOWS.fields.values() if first in (field.name, field.stem)), None):
        return (field.name,) if field.name in _OF_ALL_FLOWS else ("flows", field.name)
    return None


@dataclass(frozen=True)
class Recipe:
    """A scenario's document, and the options that go with it. `folder` is where its paths start."""

    name: str
    document: dict[str, Any]
    folder: Path
    overrides: Mapping[str, Any]
    flow_overrides: Mapping[str, Any]

    def draw(self, seed: int, notes: list[str] | None = None) -> Scenario:
        source = Source(self.name, notes=[] if notes is None else notes)
        loader = Loader(self.overrides, self.flow_overrides, seed, notes=source.notes, folder=self.folder)
        try:
            with source.blamed():
                return loader.from_document(self.document, source)
        except FormatError as error:
            raise InputError(str(error)) from None


class Recipes:
    """Of one scenario: a file, a network's name, or a document. Paths in settings start from `folder`."""

    def __init__(self, scenario: str | Mapping[str, Any] | None, folder: Path, notes: list[str]) -> None:
        self._scenario, self._folder, self._notes = scenario, folder, notes
        self._read: dict[str, Recipe] = {}

    def changed(self, settings: Mapping[Key, Any]) -> Recipe:
        try:
            return self._changed({key: self._located(key, value) for key, value in settings.items()})
        except FormatError as error:
            raise InputError(str(error)) from None

    def _changed(self, settings: dict[Key, Any]) -> Recipe:
        of_network, of_flows = split_formats(settings.pop(("format",), None))
        given = settings.pop(("scenario",), self._located(("scenario",), self._scenario))
        if given is None and (given := settings.pop(("network",), None)) is None:
            raise InputError("a sweep needs a scenario, or networks to vary")
        base = self._base(given, of_network)
        if ("network",) in settings and base.document.keys() == {"network"}:  # It may then be a scenario too.
            base = self._base(settings.pop(("network",)), of_network)
        document = copy.deepcopy(base.document)
        overrides = {"format": None if of_network == "scenario" else of_network}
        overrides |= {name: settings.pop((name,)) for name in _REPLACING if (name,) in settings}
        of_all_flows = {"format": of_flows} | {name: settings.pop((name,), None) for name in _OF_ALL_FLOWS}
        if "network" in overrides and "network" not in document:
            document = {key: value for key, value in document.items() if key not in ("nodes", "links")}
        if isinstance(own := document.get("flows"), dict):
            self._free_flows(own, base.name, are_replaced="flows" in overrides)
        for key, value in sorted(settings.items(), key=lambda setting: len(setting[0])):
            _set(overrides if key[0] in overrides else document, key, value)
        return replace(
            base, document=document, overrides=SCENARIO.read(overrides), flow_overrides=FLOW_FILE.read(of_all_flows)
        )

    def _free_flows(self, stated: dict[str, Any], name: str, are_replaced: bool) -> None:
        note = Source(name, notes=self._notes).note
        seed = _spelling(stated, "seed", _FLOWS)
        if are_replaced:
            if (count := _spelling(stated, "generate", _FLOWS)) and (lost := [*stated.keys() - {count, seed}]):
                note(f"as with --flows, its flows lose {', '.join(sorted(lost))}; flows.generate keeps them")
        elif seed:
            note(f"the sweep's seeds take the place of its flows' own seed, {stated.pop(seed)}")

    def _located(self, key: Key, value: Any) -> Any:
        if len(key) == 1 and key[0] in _PATHS and isinstance(value, str) and self._folder != Path():
            path = self._folder / os.path.expanduser(value)
            return str(path) if os.path.exists(path) or path.suffix in (".yaml", ".yml", ".json", ".csv") else value
        return value

    def _base(self, given: Any, format: str | None) -> Recipe:
        """A file is read once, so it may be a pipe, and an edit during the sweep changes nothing."""
        if isinstance(given, Mapping):
            return Recipe("scenario", _plainly_keyed(given), self._folder, {}, {})
        if (name := str(given)) not in self._read:
            opener = _Opener({"format": format}, with_flows=False)
            opener.load(name)
            document = {"network": name} if opener.document is None else _plainly_keyed(opener.document)
            self._read[name] = Recipe(name, document, opener.folder or Path(), {}, {})
        return self._read[name]


class _Opener(Loader):
    """Stops at the document, if the file has one."""

    document: Any = None

    def from_document(self, document: Any, source: Source) -> Scenario:
        self.document = document
        return Scenario((), ())


def _plainly_keyed(document: Mapping[str, Any]) -> dict[str, Any]:
    """With `topology` as `network`, and so on. What is wrong in it is left for the reader to name."""
    names = {key: match[0].name for key in document if (match := SCENARIO.match(str(key))) and not match[1]}
    return {key if names.get(key) in document else names.get(key, key): value for key, value in document.items()}


def _spelling(stated: Mapping[str, Any], name: str, record: Record | None) -> str | None:
    """The key under which `stated` has the field that `name` means."""
    if record is None or (meant := record.match(name)) is None:
        return name if name in stated else None
    return next((key for key in stated if (match := record.match(key)) and match[0] == meant[0]), None)


def _set(document: dict[str, Any], key: Key, value: Any) -> None:
    first, *rest = key
    if not rest:
        document[first] = value
    elif first == "flows":
        _set_within(flows := _flow_settings(document, key), rest, _as_range(rest[-1], value), _FLOWS, key)
        if (match := _FLOWS.match(rest[0])) and match[0].name in ("arrivals_per_s", "mean_duration_s"):
            flows[_spelling(flows, "online", _FLOWS) or "online"] = True
    elif first in _NAMED_PARTS:
        _set_within(_named_part(document, key), rest[1:], value, _NAMED_PARTS[first], key)
    else:
        _set_within(document, key, value, SCENARIO, key)


def _set_within(stated: Any, way: Sequence[str], value: Any, record: Record | None, key: Key) -> None:
    if not isinstance(stated, dict) or not way:
        raise InputError(f"{'.'.join(key)} is nothing that this scenario can set")
    step, *rest = way
    before = stated.pop(spelled) if (spelled := _spelling(stated, step, record)) else None
    stated[step] = ({} if before is None else before) if rest else value
    if rest:
        kind = match[0].kind if record and (match := record.match(step)) else None
        _set_within(stated[step], rest, value, kind if isinstance(kind, Record) else None, key)


def _flow_settings(document: dict[str, Any], key: Key) -> dict[str, Any]:
    stated = document.get("flows") or {}
    if isinstance(stated, list):
        raise InputError(f"{key[-1]} is for flows that are drawn, and this scenario lists its own; give --flows N")
    if not isinstance(stated, dict):
        stated = {"generate" if re.fullmatch(r"\s*-?\d+\s*", str(stated)) else "file": stated}
    document["flows"] = stated = dict(stated)
    return stated


def _as_range(name: str, value: Any) -> Any:
    """2-4, as `cluspr generate` takes it."""
    is_range = name in ("chain_length", "delay_factor") and isinstance(value, str) and value.count("-") == 1
    return value.split("-") if is_range else value


def _named_part(document: dict[str, Any], key: Key) -> Any:
    """An NF type or a node, by its name. One that is not stated yet is a change to the paper's, or to the network's."""
    kind, name = key[:2]
    parts = document[kind] = copy.deepcopy(document.get(kind)) or ({} if kind == "nf_types" else [])
    if isinstance(parts, dict):
        parts[name] = parts.get(name) or {}
        return parts[name]
    if not isinstance(parts, list):
        return None
    label = "name" if kind == "nf_types" else "id"
    for index, part in enumerate(parts):
        parts[index] = part = part if isinstance(part, dict) else {label: part}
        if str(part.get(label)) == name:
            return part
    if kind == "nodes" and "network" in document:
        parts.append({label: name})
        return parts[-1]
    return None
