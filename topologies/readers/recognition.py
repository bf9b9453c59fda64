"""Telling a file's format by what it holds: many such files have no extension. No format is a fallback."""

import re
from collections.abc import Callable
from pathlib import PurePath

from topologies import limits
from topologies.errors import FormatError
from topologies.fields import LINK, unknown_network
from topologies.parsing.documents import document_of, is_json
from topologies.parsing.source import Source
from topologies.parsing.tables import find_header
from topologies.readers import edge_list, link_table, matrix, mininet, node_link, repetita, rocketfuel, sndlib
from topologies.readers.bari import is_bari, read_bari
from topologies.readers.gml import read_gml
from topologies.readers.xml_formats import read_xml, xml_root
from topologies.topology import Demands, Topology

_XML = re.compile(r"\A<[?!\w]")
_SNDLIB = re.compile(r"\A\?SNDlib|^(NODES|DEMANDS)\s*\($", re.MULTILINE)


def read_network(source: Source) -> Topology:
    """Read in `source.format`, or else in the format that the file shows itself to have."""
    with source.blamed():
        limits.check_size(len(source.text), limits.NETWORK_BYTES)
        if format := source.format or network_format(source):
            return _READERS[format](source)
        if matrix.is_named_matrix(source) or matrix.is_bare_matrix(source):
            raise FormatError(
                "is a matrix, not a list of links; give traffic as --flows, and links as a table such as a,b,delay_ms"
            )
        if repetita.DEMANDS_SIGN.search(_top(source)):
            raise FormatError("holds REPETITA's demands, not a network; name its graph, and give this file as --flows")
        raise unknown_network()


def network_format(source: Source) -> str | None:
    """The first format of which there is evidence. The most telling signs come first."""
    if is_json(source) or source.name.lower().endswith(".json"):
        return "json"
    top = _top(source)
    if _XML.search(top):
        return "xml"
    if _SNDLIB.search(top):
        return "sndlib"
    if re.search(r"(^|\s)graph\s*\[", top):
        return "gml"
    if repetita.NETWORK_SIGN.search(top):
        return "repetita"
    if re.search(r"\A-?\d+\s+(@.*->|=\S+\s+r\d)", top):
        return "rocketfuel-cch"
    if is_bari(source):
        return "bari"
    if PurePath(source.name).suffix.lower() == ".intra":
        return "rocketfuel"
    if matrix.is_named_matrix(source) or matrix.is_bare_matrix(source):
        return None
    if edge_list.is_edge_list(source):
        return "rocketfuel" if rocketfuel.is_intra(source) else "edgelist"
    return "table" if find_header(source, LINK) or link_table.first_link(source) else None


def read_demands(source: Source) -> Demands | None:
    """The demands of a file, or None if it is in no format of demands."""
    with source.blamed():
        if source.format == "matrix":
            return matrix.read_matrix(source)
        if re.match(r"\s*\{", source.text):
            with document_of(source) as document:
                return node_link.demands_of(document, source)
        top = _top(source)
        if _XML.search(top):
            root = xml_root(source)
            return sndlib.read_xml_demands(root, source) if sndlib.is_sndlib_xml(root) else None
        if _SNDLIB.search(top):
            return sndlib.read_native_demands(source)
        if repetita.DEMANDS_SIGN.search(top):
            return repetita.read_repetita_demands(source)
        return matrix.read_matrix(source) if matrix.is_named_matrix(source) else None


def _top(source: Source) -> str:
    """How the file begins, without comments and empty lines."""
    return "\n".join(line for _, line in source.head().lines())


def _read_json(source: Source) -> Topology:
    with document_of(source) as document:
        if source.format == "miniedit" or (not source.format and mininet.is_miniedit(document)):
            return mininet.from_miniedit(document, source)
        if not source.format and not (isinstance(document, dict) and document.keys() & {"nodes", "links", "edges"}):
            raise unknown_network()
        return node_link.from_node_link(document, source)


def _read_sndlib(source: Source) -> Topology:
    return read_xml(source) if _XML.search(_top(source)) else sndlib.read_native(source)


# The names are those of `NETWORK_FORMATS`, and two for what can only be told once it is parsed.
_READERS: dict[str, Callable[[Source], Topology]] = {
    "json": _read_json,
    "xml": read_xml,
    "graphml": read_xml,
    "gml": read_gml,
    "node-link": _read_json,
    "edgelist": edge_list.read_edge_list,
    "miniedit": _read_json,
    "rocketfuel": rocketfuel.read_intra,
    "rocketfuel-cch": rocketfuel.read_cch,
    "sndlib": _read_sndlib,
    "repetita": repetita.read_repetita,
    "bari": read_bari,
    "table": link_table.read_link_table,
}
