"""Excel workbooks, turned into CSV text with one line a row."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from topologies import limits
from topologies.errors import FormatError, shown, some


def workbook_as_csv(data: bytes, note: Callable[[str], None], wanted: Callable[[str], object]) -> str:
    """The first visible sheet if it is `wanted`, or else the one other that is."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_size(sum(member.file_size for member in archive.infolist()), limits.NETWORK_BYTES)
            if "xl/workbook.xml" not in archive.namelist():
                raise FormatError("is an archive, but no Excel workbook; unpack it, or save it as .xlsx or CSV")
        with _opened(data, results=False) as book:
            titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
            title, rows = titles[0], _rows(book[titles[0]])
            if titles[1:] and not wanted(_csv(rows)):
                fitting = [other for other in titles[1 : limits.SHEETS] if wanted(_csv(_rows(book[other])))]
                if len(fitting) > 1:
                    raise FormatError(f"any of the sheets {some(fitting)} could be meant; move the right one first")
                if fitting:
                    title, rows = fitting[0], _rows(book[fitting[0]])
        if others := [other for other in titles if other != title]:
            note(f"only the sheet {shown(title)} is read, and not {some(others, limits.SHEETS)}")
        formulas = [(y, x) for y, row in enumerate(rows) for x, cell in enumerate(row) if cell.data_type == "f"]
        if formulas:
            with _opened(data, results=True) as book:
                rows = _rows(book[title])
    except FormatError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part makes its parsers raise.
        raise FormatError(f"is not a readable Excel workbook: {shown(str(error))}") from None
    for y, x in formulas:
        if rows[y][x].value is None and rows[y][x].data_type == "n":
            raise FormatError("a formula has no stored result; open and save the workbook first", line=y + 1)
    return _csv(rows)


@contextmanager
def _opened(data: bytes, *, results: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)) as book:
            yield book


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    rows, cells = [], 0
    for row in sheet.iter_rows():
        rows.append(row)
        cells += len(row) + 1
        limits.check_count(cells, 2 * limits.TABLE_ROWS, "cells")
    return rows


def _csv(rows: list[tuple[Any, ...]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_text(cell) for cell in row] for row in rows)
    return text.getvalue()


def _text(cell: Any) -> str:
    if cell.data_type == "f":  # Seen only while the sheet is chosen. Most formulas give numbers.
        return "0"
    return "" if cell.value is None else " ".join(str(cell.value).splitlines())
