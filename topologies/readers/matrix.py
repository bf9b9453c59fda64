"""Traffic matrices: a square table whose cell in row a and column b is what a sends to b."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from topologies import limits
from topologies.errors import FormatError, shown, some
from topologies.parsing.source import Source
from topologies.parsing.tables import DELIMITERS, Row, decimal_marks, is_total, rows_of
from topologies.parsing.values import RATE_OR_ZERO, folded, is_number, tidy
from topologies.topology import Demand, Demands

_TITLE_ROWS = 30
_NOTHING = frozenset(("", "-", "\u2013", "\u2014", "x", "X", "NA", "N/A", "n/a", "NaN", "nan"))
_NUMBER = re.compile(r"[-+]?[.,]?\d")
_NOT_ZERO = re.compile(r"[^1-9eE]*[1-9]")
_UNIT = re.compile(r"(?<![a-z])([kmgt]i?)?(bps|bits?/s(ec)?|b/s|bytes?(/s(ec)?)?)(?![a-z])|\b[kmgt]bits?\b", re.I)


class _Layout(NamedTuple):
    """`columns` are the names in row number `header`, which is 0 where the file names no nodes.

    The last `remarks` of them are no nodes, and stand above text.
    """

    delimiter: str
    header: int
    columns: list[str]
    rows_named: bool
    remarks: int = 0


def is_named_matrix(source: Source) -> bool:
    return _named_layout(source) is not None


def is_bare_matrix(source: Source) -> bool:
    """Without names, only a diagonal of zeros tells a small square of numbers from a list of links."""
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in islice(_rows(source, delimiter, strict=False), 6)]
        size = len(rows[0]) if rows else 0
        if size > 2 and len(rows) == min(size, 6) and all(len(cells) == size for cells in rows):
            numeric = all(is_number(cell) or cell in _NOTHING for cells in rows for cell in cells[:50])
            if numeric and not any(_NOT_ZERO.match(cells[index]) for index, cells in enumerate(rows)):
                return True
    return False


def read_matrix(source: Source) -> Demands:
    layout = _named_layout(source) or _unnamed_layout(source)
    limits.check_count(len(layout.columns), limits.NODES + 1, "nodes")
    rows = _rows(source, layout.delimiter)
    above = []
    while layout.header and (row := next(rows))[0] < layout.header:
        above += row[1]
    if above:
        source.note(f"line {layout.header} is the header; what stands above it is skipped")
    corner = row[1][: len(row[1]) - len(layout.columns)] if layout.header else []
    cells = list(_filled_cells(source, rows, layout))
    unit = _unit([*corner, *above])
    written = {text for *_, text in cells}
    if not unit and any(text[-1].isdigit() for text in written):
        source.note("the matrix names no unit: Mbit/s assumed")
    marks, rates_mbps, entries = decimal_marks(source, written, layout.delimiter), {}, []
    for line, src, dst, text in cells:
        if text not in rates_mbps:
            try:
                rates_mbps[text] = RATE_OR_ZERO.read(text, unit, marks)
            except FormatError as error:
                raise error.within(f"column {shown(dst)}", line=line) from None
        entries.append(Demand(src, dst, rates_mbps[text], line))
    source.note("read as a traffic matrix: rows send, and columns receive")
    if not layout.header:
        source.note("the matrix names no nodes, so they are taken in the network's order")
    return Demands(source, entries, by_position=not layout.header)


def _rows(source: Source, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """Trimmed, and without empty cells at the end. What is not `strict` is only a look at the top."""
    text = source.text if strict else source.text[: limits.MIB]
    for line, raw in rows_of(text, delimiter, strict=strict):
        cells = [cell.strip() if cell.isascii() else tidy(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (cells[0].startswith("# ") or cells[0] == "#"):
            yield line, cells


def _named_layout(source: Source) -> _Layout | None:
    """A header is a row of names, with which the rows below it begin before they go on in numbers.

    One slip in those rows is forgiven here, so that reading can name it.
    """
    for delimiter in DELIMITERS:
        rows = list(islice(_rows(source, delimiter, strict=False), _TITLE_ROWS))
        for index, (line, cells) in enumerate(rows[:-2]):
            # R writes no corner, and between spaces an empty one cannot be seen.
            no_corner = bool(cells[0]) and len(rows[index + 1][1]) == len(cells) + 1
            columns = cells if no_corner else cells[1:]
            if len(columns) < 2 or not all(columns) or (not no_corner and is_number(cells[0])):
                continue
            below = [row for _, row in rows[index + 1 : index + 1 + min(len(columns), 8)]]
            named = {folded(row[0]) for row in below}.intersection(map(folded, columns))
            if len(named) < max(2, len(below) - 1):
                continue
            size = len(columns)
            while folded(columns[size - 1]) not in named and any(_words(row[size : size + 1]) for row in below):
                size -= 1
            if sum(_words(row[1 : size + 1]) for row in below) <= 1:
                return _Layout(delimiter, line, columns, True, len(columns) - size)
    return None


def _words(cells: Sequence[str]) -> int:
    return sum(cell not in _NOTHING and not _NUMBER.match(cell) for cell in cells)


def _unnamed_layout(source: Source) -> _Layout:
    """For a file that the user calls a matrix: numbers alone, or under a row of names."""
    for delimiter in (";", "\t", "|", " ", ","):  # A comma may be a decimal mark.
        rows = list(islice(_rows(source, delimiter, strict=False), 2))
        if len(rows) == 2 and len(rows[0][1]) > 1 and all(map(is_number, filter(None, rows[1][1]))):
            line, cells = rows[0]
            if any(cell not in _NOTHING and not is_number(cell) for cell in cells):
                return _Layout(delimiter, line, cells, False)
            return _Layout(delimiter, 0, [str(index) for index in range(len(cells))], False)
    raise FormatError("is no traffic matrix: its first row and its first column must name the same nodes")


def _filled_cells(source: Source, rows: Iterator[Row], layout: _Layout) -> Iterator[tuple[int, str, str, str]]:
    """The line, row, column and text of each cell that is not empty or zero."""
    columns, waiting = layout.columns, {folded(name): name for name in layout.columns}
    if len(waiting) < len(columns):
        twice = next(name for index, name in enumerate(columns) if folded(name) in map(folded, columns[:index]))
        raise FormatError(f"the column {shown(twice)} is there twice", line=layout.header)
    size = len(columns) - layout.remarks
    size -= layout.rows_named and is_total(columns[size - 1])
    source.pass_over("column", [waiting.pop(folded(name)) for name in columns[size:]])
    zeros, filled = set(_NOTHING), 0
    for line, cells in rows:
        name, values = (cells[0], cells[1:]) if layout.rows_named else (next(iter(waiting), ""), cells)
        if layout.rows_named and not waiting and is_total(name):
            source.pass_over("row", [name])
            continue
        if (src := waiting.pop(folded(name), None)) is None:
            cause = (
                f"the row {shown(name)} has no column of its name, or is there twice"
                if name
                else "a row too many, or one with no name"
            )
            raise FormatError(f"{cause}: a traffic matrix is square", line=line)
        if len(values) > len(columns):
            raise FormatError(f"has {len(values)} values for {len(columns)} columns", line=line)
        if layout.delimiter == " " and len(values) < size:
            raise FormatError(f"has {len(values)} values for {len(columns)} columns; write 0 for none", line=line)
        for dst, text in zip(columns[:size], values, strict=False):
            if text in zeros:
                continue
            if is_number(text) and not _NOT_ZERO.match(text):
                zeros.add(text)
                continue
            filled += 1
            limits.check_count(filled, limits.FLOWS, "flows")
            yield line, src, dst, text
    if waiting:
        raise FormatError(f"has no row for {some(waiting.values())}: a traffic matrix is square")


def _unit(titles: Sequence[str]) -> str:
    return next((found[0] for title in titles if (found := _UNIT.search(title.replace("_", " ")))), "")
