"""CSV as spreadsheets and people save it: any delimiter, either decimal mark, titles and empty rows."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from topologies import limits
from topologies.errors import FormatError, counted, shown, some
from topologies.parsing.records import Field, Record
from topologies.parsing.source import Source
from topologies.parsing.values import Quantity, decimal_mark, folded, is_number, is_two_ways, tidy

DELIMITERS = ",;\t| "
_TOTALS = frozenset(("total", "totals", "sum", "grand total"))
_HEADER_ROWS = 30
_HEAD_CHARACTERS = 100_000

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Header:
    """`line` is 0 for a header that the file lacks and the reader assumes."""

    delimiter: str
    line: int
    cells: list[str]
    fields: frozenset[str]


@dataclass(frozen=True)
class Column:
    index: int
    title: str
    field: Field
    unit: str = ""


def rows_of(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, each with the number of its first line. Cells are not trimmed."""
    limits.check_count(text.count("\n"), limits.TABLE_ROWS, "lines")
    limits.check_count(text.count(delimiter), 20 * limits.TABLE_ROWS, "cells")
    if '" ' in text and delimiter != " ":
        text = re.sub(rf'" +(?=[{delimiter}\n]|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(f"a quotation mark is unpaired, or a cell is far too long ({error})", line=line) from None


def first_rows(source: Source) -> Iterator[tuple[str, Row]]:
    """The top of the file, split by each delimiter in turn."""
    for delimiter in DELIMITERS:
        for row in islice(rows_of(source.text[:_HEAD_CHARACTERS], delimiter, strict=False), _HEADER_ROWS):
            yield delimiter, row


def find_header(source: Source, record: Record) -> Header | None:
    """The row near the top that names the most fields, if one names two."""
    best = None
    for delimiter, (line, cells) in first_rows(source):
        matches = [record.match(cell) for cell in cells[:200]]
        fields = frozenset(match[0].name for match in matches if match and not match[0].lenient)
        # Split at spaces, any sentence might pass for a header.
        if delimiter == " " and not all(match or not cell for match, cell in zip(matches, cells, strict=False)):
            continue
        if len(fields) == 2 and any(map(is_number, cells[:200])):  # "A,B,3" is a link between A and B.
            continue
        if len(fields) > (len(best.fields) if best else 1):
            best = Header(delimiter, line, [tidy(cell) for cell in cells], fields)
    return best


def read_table(
    source: Source, header: Header, record: Record, required: Sequence[str], limit: int, things: str
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each row's line, and its values by field name. Empty cells are left out."""
    columns, ignored = _columns(header, record, required)
    rows = _body(source, header, limit, things)
    columns = [column for column in columns if not column.field.lenient or _is_readable(source, column, rows)]
    untitled = [index for index, title in enumerate(header.cells[: len(rows[0][1])] if rows else ()) if not title]
    ignored += [f"column {index + 1}" for index in untitled[:200] if any(cells[index] for _, cells in rows)]
    source.pass_over("column", ignored)
    marks = trusted_marks(source, rows, columns, header.delimiter)
    for column in columns:
        kind = column.field.kind
        unsaid = isinstance(kind, Quantity) and kind.unit and not column.unit
        if unsaid and any(cells[column.index][-1:].isdigit() for _, cells in rows):
            source.note(f"column {column.title!r} names no unit: {getattr(kind, 'unit', '')} assumed")
    for line, cells in rows:
        yield line, read_row(line, cells, columns, marks)


def is_total(name: str) -> bool:
    """Whether this titles a row or a column of sums."""
    return folded(name).rstrip(":") in _TOTALS


def without_total(
    source: Source, rows: Iterable[tuple[int, dict[str, Any]]], key: str
) -> list[tuple[int, dict[str, Any]]]:
    """The rows of a table in which `key` names each, less a last one that only sums the others."""
    kept = list(rows)
    if len(kept) > 1 and is_total(kept[-1][1].get(key, "")):
        source.note(f"line {kept.pop()[0]} is a row of totals, and is skipped")
    return kept


def read_row(line: int, cells: Sequence[str], columns: Sequence[Column], marks: str) -> dict[str, Any]:
    values = {}
    for column in columns:
        if cell := cells[column.index]:
            try:
                values[column.field.name] = column.field.read(cell, column.unit, marks)
            except FormatError as error:
                raise error.within(column.title, line=line) from None
    return values


def trusted_marks(source: Source, rows: Sequence[Row], columns: Sequence[Column], delimiter: str) -> str:
    numeric = [column.index for column in columns if isinstance(column.field.kind, Quantity)]
    return decimal_marks(source, {cells[index] for _, cells in rows for index in numeric}, delimiter)


def decimal_marks(source: Source, numbers: Collection[str], delimiter: str) -> str:
    """How to read "1.234" and "1,234": by the mark that the file's other numbers use, or else by its locale's."""
    used = set(map(decimal_mark, numbers)) - {""}
    if len(used) != 1:
        return "," if delimiter == ";" else "" if used else "."
    decimal, thousands = (".", ",") if "." in used else (",", ".")
    if grouped := min((text for text in numbers if thousands in text and is_two_ways(text)), default=None):
        source.note(f"its decimals follow a {decimal!r}, so the {thousands!r} in {grouped!r} parts thousands")
    return decimal + thousands


def _is_readable(source: Source, column: Column, rows: Sequence[Row]) -> bool:
    try:
        for line, cells in rows:
            read_row(line, cells, [column], ".")
    except FormatError as error:
        source.note(f"column {column.title!r} ignored, because of line {error.line}: {error.cause}")
        return False
    return True


def _columns(header: Header, record: Record, required: Sequence[str]) -> tuple[list[Column], list[str]]:
    """Those that are known, and the titles of the others."""
    no_slips = header.fields | {name for name, field in record.fields.items() if field.lenient}
    columns: dict[str, Column] = {}
    ignored = []
    for index, title in enumerate(header.cells):
        if match := record.match(title):
            field, unit = match
            if field.name == "id" and "id" in columns:  # "Id" beside "Name"
                ignored.append(title)
                continue
            if field.name in columns:
                cause = f"the columns {columns[field.name].title!r} and {title!r} both give {field.name}"
                raise FormatError(cause, line=header.line)
            columns[field.name] = Column(index, title, field, unit)
        elif title and index < 200 and (meant := record.near_miss(title, no_slips)):
            raise FormatError(f"unknown column {shown(title)}; did you mean {meant!r}?", line=header.line)
        elif title:
            ignored.append(title)
    for name in required:
        if name not in columns:
            others = f"; it has the unknown {some(ignored)}" if ignored else ""
            raise FormatError(f"the header has no column {name!r}{others}", line=header.line)
    return list(columns.values()), ignored


def _body(source: Source, header: Header, limit: int, things: str) -> list[Row]:
    """The rows below the header, trimmed and as wide as it is."""
    *above, rest = source.text.split("\n", max(header.line - 1, 0))
    if any(line.strip(f'{DELIMITERS}"') and not line.lower().startswith(("#", "sep=")) for line in above):
        source.note(f"line {header.line} is the header; what stands above it is skipped")
    first = int(header.line > 0)
    rows = list(islice(rows_of("\n" * len(above) + rest, header.delimiter), first, first + limit + 1))
    limits.check_count(len(rows), limit, things)
    width = max(index for index, title in enumerate(header.cells) if title) + 1
    body, comments, short = [], [], []
    for line, raw in rows:
        cells = [tidy(cell) for cell in raw]
        if cells[0].startswith("# ") or (cells[0].startswith(("#", "```")) and not any(cells[1:])):
            comments.append(line)
        elif any(cells[width:]):
            cause = "has more cells than the header; put quotation marks around a value that holds the delimiter"
            raise FormatError(cause, line=line)
        # Tables that were joined repeat their header. But "a,b" under "a,b" may well be a link.
        elif any(cells) and (cells != header.cells or len(header.fields) == 2):
            if len(cells) < width:
                short.append(line)
            body.append((line, cells + [""] * (width - len(cells))))
    if comments:
        source.note(f"{counted(len(comments), 'comment')} skipped, from line {comments[0]}")
    if short:
        source.note(f"{counted(len(short), 'short row')}, from line {short[0]}: the last cells count as empty")
    return body
