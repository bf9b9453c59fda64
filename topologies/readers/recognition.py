"""Telling a network's format by its content: many such files have no extension."""

import re
from collections.abc import Callable

from topologies import limits
from topologies.fields import LINK
from topologies.parsing.documents import is_json
from topologies.parsing.source import Source
from topologies.parsing.tables import find_header
from topologies.readers.bari import read_bari
from topologies.readers.gml import read_gml
from topologies.readers.link_table import read_link_table
from topologies.readers.node_link import read_node_link
from topologies.readers.rocketfuel import read_cch, read_intra
from topologies.readers.sndlib import read_native
from topologies.readers.xml_formats import read_xml
from topologies.topology import Topology

# How each format begins, once comments and empty lines are gone. The first match wins.
_SIGNS = (
    (r"\A<[?!\w]", read_xml),
    (r"\A\?SNDlib|^NODES\s*\($", read_native),
    (r"(^|\s)graph\s*\[", read_gml),
    (r"\A-?\d+\s+(@.*->|=\S+\s+r\d)", read_cch),
    (r"\A\d+[ \t]+\d+\n\d+[ \t]+\S+$", read_bari),
)
_THREE_COLUMNS = re.compile(r"^\S*[^\s,;|][ \t]+\S*[^\s,;|][ \t]+[-+]?\d[\d.,]*$", re.MULTILINE)


def read_network(source: Source) -> Topology:
    with source.blamed():
        limits.check_size(len(source.text), limits.NETWORK_BYTES)
        return _reader_of(source)(source)


def _reader_of(source: Source) -> Callable[[Source], Topology]:
    if is_json(source) or source.name.lower().endswith(".json"):
        return read_node_link
    head = "\n".join(line for _, line in Source("", source.text[:20_000]).lines())
    for sign, reader in _SIGNS:
        if re.search(sign, head, re.MULTILINE):
            return reader
    three_columns = len(_THREE_COLUMNS.findall(head)) > (head.count("\n") + 1) / 2
    if source.name.lower().endswith(".intra") or (three_columns and not find_header(source, LINK)):
        return read_intra
    return read_link_table
