"""The algorithms of a sweep, with their own options. They are checked in a worker, where a plug-in can do no harm."""

import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from cluspr import algorithms
from cluspr.algorithms.common.options import parse_options
from cluspr.errors import InputError
from cluspr.model import Prices
from cluspr.sweeps.design.imports import imported_files
from cluspr.sweeps.design.plugins import Home, Plugin
from cluspr.sweeps.design.scenarios import FLOW_NAMES
from cluspr.sweeps.running.parcels import Parcel
from cluspr.sweeps.running.tasks import Failure, Task
from cluspr.sweeps.running.workers import Workers

_LEAST_LIMIT_S = 30


@dataclass(frozen=True)
class Entrant:
    """`label` is its name in the results. `takes` has those of the sweep's options that it gets as well."""

    label: str
    name: str
    options: Mapping[str, Any]
    is_online: bool = False
    takes: frozenset[str] = frozenset()
    plugin: Plugin | None = None
    # Its options that are named as a setting of the flows is.
    namesakes: frozenset[str] = frozenset()

    @classmethod
    def parse(cls, text: str) -> "Entrant":
        name, *pairs = split_at_commas(text)
        if not all("=" in pair for pair in pairs):
            raise InputError(
                f"{text!r}: commas set off options, as in cluspr,k=1; repeat --algorithm for each algorithm"
            )
        return cls(text, name, parse_options(pairs))

    @property
    def is_built_in(self) -> bool:
        return self.name in algorithms.OFFLINE or self.name in algorithms.ONLINE

    @property
    def process(self) -> str:
        return "" if self.is_built_in else self.name

    def options_among(self, offered: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in offered.items() if name in self.takes} | dict(self.options)


def split_at_commas(text: str) -> list[str]:
    """Those inside brackets or double quotes belong to a value."""
    parts, depth = [""], 0
    for piece in re.findall(r'"(?:[^"\\]|\\.)*"|.', text, re.DOTALL):
        depth = max(depth + (piece in "[{") - (piece in "]}"), 0)
        if piece == "," and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def examined(
    entrants: Sequence[Entrant],
    offers: Sequence[Mapping[str, Any]],
    included: Sequence[Path],
    workers: Workers,
    limit_s: float | None,
) -> list[Entrant]:
    """Each as it is found to be. `offers` are the sweep's options at each point. Raises InputError for a wrong one."""
    limit_s = limit_s and max(limit_s, _LEAST_LIMIT_S)
    found: dict[str, Entrant] = {}
    for task, result in workers.run([_Examination(each, offers, included) for each in entrants], limit_s, here=True):
        if isinstance(result, Failure) and not result.is_bad_input:  # Its trials will record a constructor's crash.
            [(_, result)] = workers.run([replace(task, constructs=False)], limit_s, here=True)
        if isinstance(result, Failure):
            raise InputError(
                result.error if result.is_bad_input else f"cannot load {task.entrant.name}: {result.error}"
            )
        found[task.entrant.label] = result
    return [found[each.label] for each in entrants]


@dataclass(frozen=True, eq=False)
class _Examination(Task):
    entrant: Entrant
    offers: Sequence[Mapping[str, Any]]
    included: Sequence[Path]
    constructs: bool = True

    @property
    def process(self) -> str:
        return self.entrant.process

    def run(self) -> Entrant:
        if self.entrant.is_built_in:
            return self._checked()
        algorithms.is_online(self.entrant.name)
        home = Home.of(self.entrant.name)
        home.forget()  # The same files are then read, whatever this process has done before.
        with _files_read() as read:
            entrant = self._checked()
        values = (value for offer in self.offers for value in entrant.options_among(offer).values())
        named = {os.path.abspath(value) for value in values if isinstance(value, str)}
        data = [Path(path) for path in read if (home.owns(path) or path in named) and not path.endswith(".pyc")]
        files = imported_files([*map(Path, home.loaded().values()), *data], Path(home.root), home.owns)
        parcel = Parcel.read(files if home.is_installed else [*files, *data, *self.included], Path(home.root))
        return replace(entrant, plugin=Plugin(home, parcel, os.getcwd()))

    def _checked(self) -> Entrant:
        name = self.entrant.name
        offered = {option for offer in self.offers for option in offer} - self.entrant.options.keys()
        takes = frozenset(option for option in offered if algorithms.takes_option(name, option))
        takes_any = algorithms.takes_option(name, "")
        namesakes = frozenset(each for each in FLOW_NAMES if not takes_any and algorithms.takes_option(name, each))
        entrant = replace(self.entrant, is_online=algorithms.is_online(name), takes=takes, namesakes=namesakes)
        defaults = ["seed", *(() if entrant.is_online else (price.name for price in fields(Prices)))]
        supplied = {option: 0 for option in defaults if algorithms.takes_option(name, option)}
        for options in {repr(each): each for each in map(entrant.options_among, self.offers)}.values():
            algorithms.check_options(name, supplied | options)
            if entrant.is_online and self.constructs:
                algorithms.online_algorithm(name, **supplied | options)
        return entrant


@contextmanager
def _files_read() -> Iterator[set[str]]:
    """Filled at the block's end with the files that it has read. One that it has written too is no input."""
    opened: dict[str, bool] = {}
    is_watching = True

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if is_watching and event == "open" and isinstance(arguments[0], str | os.PathLike):
            path = os.path.abspath(arguments[0])
            opened[path] = opened.get(path, False) or bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))

    sys.addaudithook(note)
    read: set[str] = set()
    try:
        yield read
    finally:
        is_watching = False
    read |= {path for path, is_written in opened.items() if not is_written and os.path.isfile(path)}
