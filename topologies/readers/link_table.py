"""A table with one link a row."""

from topologies import limits
from topologies.builder import TopologyBuilder
from topologies.errors import FormatError, inside
from topologies.fields import LINK
from topologies.parsing.source import Source
from topologies.parsing.tables import DELIMITERS, Header, find_header, first_rows, read_table
from topologies.parsing.values import folded, is_number
from topologies.topology import Topology

_USUAL_COLUMNS = ["a", "b", "delay_ms", "capacity_mbps"]


def read_link_table(source: Source) -> Topology:
    header = find_header(source, LINK) or _assumed_header(source)
    builder = TopologyBuilder(source, "table of links", directed=True)
    builder.guessed = not header.line
    spellings: dict[str, tuple[str, int]] = {}
    for line, link in read_table(source, header, LINK, LINK.required, limits.LINKS, "links"):
        with inside(line=line):
            if "a" not in link or "b" not in link:
                raise FormatError("a link needs both of its ends")
            # No list of nodes tells a slip from a second node.
            for end in link["a"], link["b"]:
                earlier, earlier_line = spellings.setdefault(folded(end), (end, line))
                if end != earlier:
                    raise FormatError(f"is {end!r} the {earlier!r} of line {earlier_line}? Spell them alike, or apart")
            builder.add_link_and_ends(**link)
    if header.line and len(header.fields) == 2 and builder.nodes.keys() & set(header.cells):
        source.note(f"line {header.line} is read as the header, not as a link")
    builder.sort_nodes()
    return builder.finish()


def first_link(source: Source) -> tuple[str, list[str]] | None:
    """The delimiter and the first row, if numbers in that row show that it is a link and no header."""
    rows: dict[str, list[str]] = {}
    for delimiter, (_, cells) in first_rows(source):
        if not cells[0].startswith("#"):
            rows.setdefault(delimiter, cells)
    for delimiter in reversed(DELIMITERS):  # A comma may be a decimal mark, so it comes last.
        if len(cells := rows.get(delimiter, [])) in (3, 4) and all(map(is_number, cells[2:])):
            return delimiter, cells
    return None


def _assumed_header(source: Source) -> Header:
    if (found := first_link(source)) is None:
        raise FormatError("a table of links needs a header such as a,b,delay_ms")
    titles = _USUAL_COLUMNS[: len(found[1])]
    source.note(f"no header: {','.join(titles)} assumed")
    return Header(found[0], 0, titles, frozenset(titles))
