"""Writing files, each whole or not at all."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any

from cluspr.errors import InputError
from cluspr.measurements import Measurements
from cluspr.model import Flow, Instance, Plan, Route, Scenario
from cluspr.traffic import Event

# The latest that this release reads. A file gets the lowest version that holds what it states.
NEWEST_VERSION = 3

StrPath = str | os.PathLike[str]

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
# What a spreadsheet would turn into a number, a date or a truth value: 007, 1e5, 3-4, 1/2, TRUE.
_CONVERTED = re.compile(r"0\d+|\d{16,}|\d+e[+-]?\d+|\d+\.\d*0|\d+([-/:]\d+){1,2}|true|false", re.IGNORECASE)


def to_json(value: Any) -> Any:
    """A Scenario, Plan or Measurements, or any part of one, as plain JSON values.

    Times that are not set and delay bounds that are infinite are left out.
    """
    versions = {1}
    document = _plain(value, versions)
    return {"version": max(versions), **document} if isinstance(value, Scenario | Plan | Measurements) else document


def _plain(value: Any, versions: set[int]) -> Any:
    """Adds to `versions` those that the fields in use need."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return int(value) if value.is_integer() and abs(value) < 1e15 else float(value)
    if isinstance(value, list | tuple):
        return [_plain(item, versions) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item, versions) for key, item in value.items()}
    if is_dataclass(value):
        members, sparse = {}, isinstance(value, Flow | Instance | Route | Event) or getattr(value, "sparse", False)
        if isinstance(value, Event):
            versions.add(value.version)
        for field in fields(value):
            member = getattr(value, field.name)
            if "since" in field.metadata:
                if member == (field.default if field.default_factory is MISSING else field.default_factory()):
                    continue
                versions.add(field.metadata["since"])
            member = _plain(member, versions)
            if not (sparse and (member is None or (member == [] and field.default == ()))):
                members[field.name] = member
        return members
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays, in an algorithm's details
        return _plain(value.tolist(), versions)
    raise InputError(f"a value of type {type(value).__name__} cannot be written as JSON")


def json_text(document: Mapping[str, Any]) -> str:
    """JSON with one record a line, which reads, searches and compares well."""

    def member(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
        return json.dumps(value)

    return "{\n" + ",\n".join(f" {json.dumps(key)}: {member(value)}" for key, value in document.items()) + "\n}\n"


def save(value: Scenario | Plan | Measurements, path: StrPath) -> None:
    """Write `value` as JSON, in its spelled-out form."""
    write_text(path, json_text(to_json(value)))


def write_csv(path: StrPath, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run or convert gets a leading apostrophe."""
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerows([_as_cell(value) for value in row] for row in (header, *rows))
    text = table.getvalue()
    # Excel reads UTF-8 as such only after a byte-order mark.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _as_cell(value: object) -> object:
    if isinstance(value, str) and (_FORMULA.match(value) or _CONVERTED.fullmatch(value)):
        return "'" + value
    return value


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text, making its folder if need be. On failure, an earlier file stays as it was."""
    write_bytes(path, text.encode())


def write_bytes(path: StrPath, data: bytes) -> None:
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if target.exists() and not target.is_file():
        target.write_bytes(data)  # A pipe or a device, such as /dev/stdout, must not be replaced.
        return
    target = target.resolve()
    draft = target.with_name(f".cluspr-{os.urandom(6).hex()}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                if target.exists():
                    os.fchmod(file.fileno(), target.stat().st_mode & 0o777)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
