"""REPETITA's networks and demands (Gay, Schaus and Vissicchio, 2017). Its manual gives kbit/s and microseconds."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import PurePath

from topologies import limits
from topologies.builder import TopologyBuilder, node_name
from topologies.errors import FormatError, inside, shown
from topologies.parsing.source import Source
from topologies.parsing.values import COORDINATE, DELAY, RATE, RATE_OR_ZERO, WHOLE
from topologies.topology import Demand, Demands, Topology

NETWORK_SIGN = re.compile(r"^NODES([ \t]+\d+)?\nlabel\s", re.MULTILINE)
DEMANDS_SIGN = re.compile(r"^DEMANDS([ \t]+\d+)?\nlabel\s", re.MULTILINE)
_COLUMNS = {"NODES": "label x y", "EDGES": "label src dest weight bw delay", "DEMANDS": "label src dest bw"}
# A wide-area network has a longer link than this, which is 100 km of fibre.
_LEAST_LONGEST_MS = 0.5
_THINGS = {"NODES": "nodes", "EDGES": "links", "DEMANDS": "flows"}


def read_repetita(source: Source) -> Topology:
    """Edges and demands refer to nodes by their place in the list, from 0."""
    builder = TopologyBuilder(source, "REPETITA", directed=True)
    rows = list(_rows(source, {"NODES": limits.NODES, "EDGES": limits.LINKS}))
    # Its Rocketfuel graphs keep Rocketfuel's milliseconds. They are named as rf1221, and their nodes as Austin,+TX136.
    named_so = re.match(r"rf\d+(?![a-z\d])", PurePath(source.name).name)
    from_rocketfuel = named_so or any(",+" in words[0] for *_, words in rows)
    for section, number, words in rows:
        with inside(line=number):
            if section == "NODES":
                id = builder.add_node(len(builder.nodes))
                builder.labels[id] = node_name(words[0])
                builder.positions[id] = COORDINATE.read(words[1]), COORDINATE.read(words[2])
            else:
                capacity_mbps, delay_ms = RATE.read(words[4], "kbps"), DELAY.read(words[5], "us")
                builder.add_link(words[1], words[2], capacity_mbps=capacity_mbps, delay_ms=delay_ms)
    longest_ms = max((link.delay_ms or 0 for link in builder.links), default=0)
    doubtful = 0 < longest_ms < _LEAST_LONGEST_MS and len(set(builder.positions.values())) == 1
    if doubtful and from_rocketfuel:
        builder.links = [replace(link, delay_ms=round(1000 * (link.delay_ms or 0), 6)) for link in builder.links]
        source.note("bandwidths are read as kbit/s, and delays as ms, which REPETITA's Rocketfuel graphs hold")
    else:
        doubt = f"; no link then takes over {longest_ms:g} ms, so check that they are not ms" if doubtful else ""
        source.note(f"bandwidths are read as kbit/s and delays as microseconds{doubt}")
    builder.pass_over("edge column", ("label", "weight"))
    return builder.finish()


def read_repetita_demands(source: Source) -> Demands:
    entries = []
    for _, number, (_, src, dst, rate) in _rows(source, {"DEMANDS": limits.FLOWS}):
        with inside(line=number):
            entries.append(Demand(str(WHOLE.read(src)), str(WHOLE.read(dst)), RATE_OR_ZERO.read(rate, "kbps"), number))
    source.note("read as REPETITA's demands, in kbit/s")
    source.pass_over("demand column", ["label"])
    return Demands(source, entries, by_position=True)


def _rows(source: Source, limit_of: Mapping[str, int]) -> Iterator[tuple[str, int, list[str]]]:
    """Each row with its section and line. A section is its name and count, its columns' names, and its rows."""
    sections: list[tuple[str, int, int | None, list[tuple[int, list[str]]]]] = []
    for number, line in source.lines():
        words = line.split()
        with inside(line=number):
            if words[0] in limit_of and len(words) <= 2:
                sections.append((words[0], number, WHOLE.read(words[1]) if words[1:] else None, []))
            elif not sections:
                source.note(f"what stands above {next(iter(limit_of))} is skipped")
            else:
                section, _, _, rows = sections[-1]
                columns = _COLUMNS[section].split()
                if len(words) != len(columns) or (words[0] == "label" and not rows and words != columns):
                    raise FormatError(f"expected '{_COLUMNS[section]}', not {shown(line)}")
                if words != columns:
                    rows.append((number, words))
                    limits.check_count(len(rows), limit_of[section], _THINGS[section])
    if [section[0] for section in sections] != list(limit_of):
        raise FormatError(f"a REPETITA file needs {' and then '.join(limit_of)}, once")
    for section, opened, promised, rows in sections:
        if promised not in (None, len(rows)):
            raise FormatError(f"promises {promised} {section.lower()}, but {len(rows)} follow", line=opened)
        yield from ((section, number, words) for number, words in rows)
