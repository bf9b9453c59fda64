"""A folder of demand files, one for each moment."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from topologies import limits
from topologies.errors import FormatError, counted, shown, some
from topologies.parsing.source import Source
from topologies.readers.recognition import read_demands
from topologies.topology import Demands

DEFAULT_INTERVAL_S = 300.0
_MOMENT = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_.T ]?(\d\d)(?:[-_.:h]?(\d\d)(?:[-_.:]?(\d\d))?)?)?(?!\d)"
)


def read_series(
    folder: Path, open_file: Callable[[Path, list[str]], Source], interval_s: float | None, about: Source
) -> list[tuple[float, Demands]]:
    """Each file's demands, with its time in seconds after the first. What the files note is noted once, for all."""
    paths = sorted((path for path in folder.iterdir() if not path.name.startswith((".", "~$"))), key=_natural_order)
    limits.check_count(len(paths), limits.MATRICES, "files in a folder of matrices")
    found, others, count = [], [], 0
    for path in paths:
        notes: list[str] = []
        source = open_file(path, notes) if path.is_file() and not path.name.lower().startswith("readme") else None
        if source is None or (demands := read_demands(source)) is None:
            others.append(path.name)
            continue
        count += len(demands.entries)
        limits.check_count(count, limits.FLOWS, "flows")
        for note in notes:
            about.note(note.removeprefix(f"{source.name}: "))
        found.append(replace(demands, source=Source(source.name)))
    if not found:
        raise FormatError("is a folder with no traffic matrix in it")
    about.pass_over("file", others)
    if empty := [Path(demands.source.name).name for demands in found if not demands.entries]:
        about.note(f"no demands in {counted(len(empty), 'file')}, so no flows for that time: {some(empty)}")
    moments = [_moment(demands) for demands in found]
    if interval_s is None and any(moments) and not all(moments):
        undated = found[moments.index(None)].source.name
        raise FormatError(f"{shown(undated)} has no date, and other files have; move it, or give `interval`")
    if interval_s is not None or not any(moments):
        interval_s = interval_s or DEFAULT_INTERVAL_S
        about.note(f"{counted(len(found), 'file')} in the order of their names, {interval_s:g} s apart")
        return [(index * interval_s, demands) for index, demands in enumerate(found)]
    timed: dict[float, Demands] = {}
    for moment, demands in zip(filter(None, moments), found, strict=True):
        if (other := timed.setdefault(moment.timestamp(), demands)) is not demands:
            names = f"{shown(other.source.name)} and {shown(demands.source.name)}"
            raise FormatError(f"{names} are both of {moment:%Y-%m-%d %H:%M}; move one, or give `interval`")
    first_s = min(timed)
    about.note(
        f"{counted(len(found), 'file')} by their dates, from {datetime.fromtimestamp(first_s, UTC):%Y-%m-%d %H:%M}"
    )
    return [(time_s - first_s, timed[time_s]) for time_s in sorted(timed)]


def _natural_order(path: Path) -> list[str | int]:
    """So that tm2 comes before tm10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", path.name))]


def _moment(demands: Demands) -> datetime | None:
    for text in demands.time, Path(demands.source.name).name:
        if found := _MOMENT.search(text):
            year, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
            try:
                return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
            except ValueError:
                continue
    return None
