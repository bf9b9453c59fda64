"""networkx's edge lists: lines of `a b`, `a b number` or `a b {attributes}`."""

import ast
import re
from collections import Counter
from itertools import islice, pairwise
from pathlib import PurePath
from typing import Any, NamedTuple

from topologies import limits
from topologies.errors import FormatError, inside, shown
from topologies.fields import LINK
from topologies.parsing.source import Source
from topologies.parsing.tables import find_header
from topologies.parsing.values import DELAY, NUMBER
from topologies.readers.attributes import GraphBuilder
from topologies.readers.rocketfuel import holds_weights
from topologies.topology import Topology

_FORMS = {"number": "two nodes and a number", "attributes": "two nodes and {attributes}", "bare": "two nodes"}
_WORD = re.compile(r"\(\d+(?:, \d+)+\)|\S+")  # A grid's nodes are tuples.
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")
_NO_PLAIN_NAME = re.compile(r"-?\d*\.\d+$|[^(]*[,;|]")
_NUMBER = re.compile(r"[-+]?\.?\d[\d.,]*([eE][-+]?\d+)?[^\W\d]*")
_SAMPLED_LINES = 500
_TITLE_LINES = 3
# A third column that counts this many lines one by one numbers the links.
_LEAST_SERIAL = 8


class _Layout(NamedTuple):
    separator: str | None
    form: str


def is_edge_list(source: Source) -> bool:
    if (layout := _layout(source)) is None or layout.form == "attributes":
        return layout is not None
    rows = [(number, _split(line, layout.separator)[0]) for number, line in _sample(source)]
    if header := find_header(source, LINK):
        # "a b" is no header but the first link, if a or b comes again.
        ends = {word for number, words in rows if number > header.line for word in words[:2]}
        is_link = layout.form == "bare" and not ends.isdisjoint(header.cells)
        return is_link and (header.delimiter == " " or _is_named_so(source))
    if layout.form == "number":
        return layout.separator is None  # With a delimiter it is a table.
    if _is_named_so(source):
        return True
    # Two words a line could be anything, unless both are plain names of one kind and some name comes again.
    pairs = [words for _, words in rows if len(words) == 2]
    names = [name for pair in pairs for name in pair]
    plain = layout.separator in (None, "\t") and not any(_NO_PLAIN_NAME.match(name) for name in names)
    return plain and all(a.isdigit() == b.isdigit() for a, b in pairs) and len(set(names)) < len(names)


def _is_named_so(source: Source) -> bool:
    return PurePath(source.name).suffix.lower() in (".edgelist", ".edges")


def read_edge_list(source: Source) -> Topology:
    separator, form = _layout(source) or _Layout(None, "bare")
    builder = GraphBuilder(source, "edge list", {}, directed=True)
    builder.guessed = form != "attributes" and not _is_named_so(source)
    weights, numbers = holds_weights(source), []
    for index, (number, line) in enumerate(source.lines()):
        words, attributes = _split(line, separator)
        with inside(line=number):
            if _form(words, attributes) != form:
                # Three words above a third column would say what it holds, and must not be skipped.
                if builder.links or index >= _TITLE_LINES or attributes or (form == "number" and len(words) == 3):
                    raise FormatError(f"expected {_FORMS[form]}, not {shown(line)}")
                source.note(f"line {number} is skipped as a title")
                continue
            builder.add_ends(*words[:2])
            if form == "number":
                numbers.append((NUMBER if weights else DELAY).read(words[2]))
                builder.add_link(*words[:2], delay_ms=None if weights else numbers[-1])
            else:
                builder.add_attributed_link(words[0], words[1], _mapping(attributes) if attributes else {})
    builder.sort_nodes()
    topology = builder.finish()
    if numbers and weights:
        source.note("the file's name says that the third column holds weights, which are not delays and are ignored")
    elif numbers:
        if len(numbers) >= _LEAST_SERIAL and not source.format and all(b == a + 1 for a, b in pairwise(numbers)):
            raise FormatError("its third column counts the lines; remove it, or give --format edgelist if it is delays")
        source.note("the third column is read as a delay in ms")
    return topology


def _sample(source: Source) -> list[tuple[int, str]]:
    return list(islice(source.head().lines(), _SAMPLED_LINES))


def _layout(source: Source) -> _Layout | None:
    """The way in which most lines at the top are written. Names may hold commas, and numbers too."""
    lines = [line for _, line in _sample(source)]
    found = Counter(
        _Layout(separator, form)
        for separator in ("\t", ",", ";", "|", None)
        for line in lines
        if (form := _form(*_split(line, separator)))
    )
    if found[spaced := _Layout(None, "number")] > len(lines) / 2:
        return spaced
    return next((layout for layout, count in found.most_common(1) if count > len(lines) / 2), None)


def _split(line: str, separator: str | None) -> tuple[list[str], str]:
    start = line.find("{") if line.endswith("}") else -1
    names, attributes = (line[:start], line[start:]) if start > 0 else (re.sub(r"\s#\s.*", "", line), "")
    if separator is None:
        return _WORD.findall(names), attributes
    return [word.strip() for word in names.strip().rstrip(separator).split(separator)], attributes


def _form(words: list[str], attributes: str) -> str | None:
    if not all(words) or any(word.endswith((",", ";", "|")) for word in words):
        return None
    if len(words) == 2:
        return "attributes" if attributes else "bare"
    is_number = len(words) == 3 and _NUMBER.fullmatch(words[2])
    return "number" if is_number and not attributes else None


def _mapping(text: str) -> dict[Any, Any]:
    limits.check_count(len(text), 10_000, "characters in a link's attributes")
    limits.check_count(sum(map(text.count, "([{")), 100, "brackets in a link's attributes")
    try:
        attributes = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", text))
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        attributes = None
    if not isinstance(attributes, dict):
        raise FormatError(f"expected attributes such as {{'delay_ms': 2}}, not {shown(text)}")
    return attributes
