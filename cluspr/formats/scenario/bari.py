"""The middlebox and request files of Bari et al., "On Orchestrating Virtual Network Functions", CNSM 2015.

Neither has a header. The units are those of their own reader: kbit/s, ms, and minutes for arrivals.
"""

from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Any

from cluspr.formats.fields import FLOW, NF_TYPE
from cluspr.formats.scenario.networks import MEMORY_GB_PER_CORE
from cluspr.model import Prices
from topologies import limits
from topologies.errors import FormatError, inside
from topologies.parsing.records import Field
from topologies.parsing.source import Source
from topologies.parsing.tables import Column, first_rows, read_row, rows_of, trusted_marks
from topologies.parsing.values import NUMBER, Quantity, is_number, tidy
from topologies.readers.bari import FORMAT
from topologies.topology import Topology

_MIDDLEBOX = (
    Column(0, "name", NF_TYPE.fields["name"]),
    Column(1, "cores", NF_TYPE.fields["cores"]),
    Column(2, "processing delay", NF_TYPE.fields["delay_ms"]),
    Column(3, "capacity", NF_TYPE.fields["rate_mbps"], "kbps"),
    Column(4, "cost", Field("cost", NUMBER)),
)
_REQUEST = (
    Column(0, "arrival", FLOW.fields["arrival_s"], "min"),
    Column(1, "src", FLOW.fields["src"]),
    Column(2, "dst", FLOW.fields["dst"]),
    Column(3, "bandwidth", FLOW.fields["rate_mbps"], "kbps"),
    Column(4, "max delay", FLOW.fields["max_delay_ms"]),
    Column(5, "penalty", Field("cost", NUMBER)),
)

# In dollars an hour: what their cost of energy and of transit comes to, less a constant for idle nodes.
PRICES = Prices(core_price=0.0016590625, hop_price=0.0013055556)

Entries = list[tuple[int, dict[str, Any]]]


def prices_for(topology: Topology, about: Source) -> Prices | None:
    if topology.format != FORMAT:
        return None
    about.note(
        f"their prices apply: ${PRICES.core_price:.5f} a core and ${PRICES.hop_price:.5f} a Mbit/s a link, an hour"
    )
    return PRICES


def read_middleboxes(source: Source) -> Entries:
    """NF types with their lines, or nothing if the file is of another kind."""
    entries = _read(source, _MIDDLEBOX, limits.NF_TYPES, "NF types")
    for line, values in entries:
        if values.pop("rest"):
            raise FormatError("expected 'name,cores,processing delay,capacity,cost', and no more", line=line)
        values |= {"name": values["name"].lower(), "memory_gb": values["cores"] * MEMORY_GB_PER_CORE}
    if entries:
        source.note("read as Bari et al.'s middleboxes, in ms and kbit/s, with 2 GB a core; costs are ignored")
    return entries


def read_requests(source: Source) -> Entries:
    """Flows with their lines, or nothing if the file is of another kind. A batch lasts until the next one arrives."""
    entries = _read(source, _REQUEST, limits.FLOWS, "flows")
    arrivals_s = sorted({values["arrival_s"] for _, values in entries})
    durations_s = {start: end - start for start, end in pairwise(arrivals_s)}
    for line, values in entries:
        with inside("chain", line=line):
            values["chain"] = FLOW.fields["chain"].read(values.pop("rest"))
        if durations_s:
            values["duration_s"] = durations_s.get(values["arrival_s"], durations_s[arrivals_s[-2]])
        else:
            del values["arrival_s"]
    if entries:
        source.note("read as Bari et al.'s requests, in minutes, kbit/s and ms; penalties are ignored")
    if durations_s:
        source.note(f"each of {len(arrivals_s)} batches lasts until the next, and the last as long as the one before")
    return entries


def is_bari_table(source: Source) -> bool:
    return any(_delimiter(source, columns) for columns in (_REQUEST, _MIDDLEBOX))


def _delimiter(source: Source, columns: Sequence[Column]) -> str | None:
    """The delimiter that gives at least half of the rows near the top their numbers where `columns` has them."""
    from topologies.readers.matrix import is_bare_matrix

    numeric = [column.index for column in columns if isinstance(column.field.kind, Quantity)]
    fits: dict[str, list[bool]] = {}
    for delimiter, (_, cells) in first_rows(source):
        if any(cells[1:]) and not cells[0].startswith("#"):
            fit = len(cells) >= len(columns) and all(is_number(cells[index]) for index in numeric)
            fits.setdefault(delimiter, []).append(fit)
    found = next((delimiter for delimiter, rows in fits.items() if 2 * sum(rows) >= len(rows)), None)
    return None if found is None or is_bare_matrix(source) else found


def _read(source: Source, columns: Sequence[Column], limit: int, things: str) -> Entries:
    """Each row's values, with the cells past `columns` under "rest"."""
    if (delimiter := _delimiter(source, columns)) is None:
        return []
    found = list(islice(rows_of(source.text, delimiter), limit + 1))
    limits.check_count(len(found), limit, things)
    rows = [(line, [tidy(cell) for cell in cells]) for line, cells in found if not cells[0].startswith("#")]
    while rows and not any(rows[0][1][1:]):  # a title
        del rows[0]
    for line, cells in rows:
        if len(cells) < len(columns) or not all(cells[: len(columns)]):
            raise FormatError(f"expected '{','.join(column.title for column in columns)}'", line=line)
    marks = trusted_marks(source, rows, columns, delimiter)
    entries = []
    for line, cells in rows:
        values = read_row(line, cells, columns, marks)
        del values["cost"]
        entries.append((line, values | {"rest": [cell for cell in cells[len(columns) :] if cell]}))
    return entries
