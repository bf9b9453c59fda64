"""The one place where files are opened and decoded."""

import codecs
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from topologies import limits
from topologies.errors import FormatError, counted, printable, some

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_NAMES_IN_A_NOTE = 60
_NOT_TEXT = {
    b"\x1f\x8b": "is compressed; unpack it first",
    b"\xfd7zXZ": "is compressed; unpack it first",
    b"BZh91AY": "is compressed; unpack it first",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file; save it as .xlsx or CSV",
}


@dataclass
class Source:
    """A file's text, with "\\n" for every line end. `notes` gathers what its readers assume.

    `format` is the one that the user says it has.
    """

    name: str
    text: str = ""
    notes: list[str] = field(default_factory=list)
    format: str | None = None

    def note(self, remark: str) -> None:
        line = printable(f"{self.name}: {remark}" if self.name else remark)
        if line not in self.notes:
            self.notes.append(line)

    def pass_over(self, kind: str, names: Sequence[str]) -> None:
        """Name what the file states and we do not use."""
        if names:
            self.note(f"{counted(len(names), kind)} ignored: {some(names, _NAMES_IN_A_NOTE)}")

    def head(self) -> "Source":
        """Enough of the top to tell the format."""
        return Source(self.name, self.text[:20_000])

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line that is neither empty nor a comment, trimmed, with its number."""
        limits.check_count(self.text.count("\n"), limits.TABLE_ROWS, "lines")
        for number, line in enumerate(self.text.split("\n"), start=1):
            if (content := line.strip()) and not content.startswith("#"):
                yield number, content

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this file in the errors that name none yet."""
        try:
            yield
        except FormatError as error:
            if error.file is None:
                error.file = self.name
            raise


def read_source(
    path: str | os.PathLike[str],
    notes: list[str],
    limit_bytes: int = limits.FILE_BYTES,
    wanted: Callable[[Source], object] = lambda _: True,
) -> Source:
    """Read a file once, so that it may be a pipe. Of a workbook, the sheet that is `wanted` comes back as CSV text."""
    source = Source(os.fspath(path), notes=notes)
    with source.blamed():
        try:
            with open(path, "rb") as file:
                limits.check_size(os.fstat(file.fileno()).st_size, limit_bytes)
                pieces = islice(iter(partial(file.read, limits.MIB), b""), limit_bytes // limits.MIB + 1)
                data = b"".join(pieces)
        except (OSError, ValueError) as error:
            if isinstance(error, FormatError):
                raise
            raise FormatError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
        limits.check_size(len(data), limit_bytes)
        if data.startswith(b"PK\x03\x04"):
            from topologies.parsing.workbook import workbook_as_csv

            text = workbook_as_csv(data, source.note, lambda sheet: wanted(Source(source.name, sheet)))
        else:
            text = _decode(data, source)
        if "\0" in text:
            raise FormatError("is not a text file")
        source.text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
        if not source.text or source.text.isspace():
            raise FormatError("is empty")
    return source


def _decode(data: bytes, source: Source) -> str:
    for magic, cause in _NOT_TEXT.items():
        if data.startswith(magic):
            raise FormatError(cause)
    marked = _marked_encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # A file that holds good UTF-8 beside the bad byte is damaged, not in another encoding.
    if not marked and data.decode("utf-8", "ignore").isascii():
        declared = _XML_ENCODING.match(data)
        for encoding in (declared[1].decode(), "cp1252") if declared else ("cp1252",):
            try:
                text = data.decode(encoding)
            except (LookupError, ValueError):
                continue
            if encoding == "cp1252":
                source.note("not UTF-8, so read as Windows-1252")
            return text
    if not marked and b"\0" in data:
        raise FormatError("is not a text file")
    raise FormatError(f"is not valid {(marked or 'utf-8').upper()} text; save it as UTF-8", line=line)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in its Latin letters, of which every other byte is zero.
    head = data[:400]
    for encoding, high, low in ("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2]):
        if high.count(0) > len(high) / 2 > 4 * low.count(0):
            return encoding
    return None
