"""networkx's node-link JSON, with its links under "links" or "edges". TopoHub's networks come in this form."""

from collections.abc import Iterator
from typing import Any

from topologies import limits
from topologies.errors import FormatError, inside, shown
from topologies.parsing.documents import document_of
from topologies.parsing.source import Source
from topologies.readers.attributes import GraphBuilder, key_name
from topologies.topology import Topology


def read_node_link(source: Source) -> Topology:
    with document_of(source) as document:
        return from_node_link(document, source)


def from_node_link(document: Any, source: Source) -> Topology:
    if not isinstance(document, dict) or "nodes" not in document or ("links" in document) == ("edges" in document):
        raise FormatError('a network in JSON needs "nodes", and either "links" or "edges"')
    if settings := sorted(document.keys() & {"network", "defaults", "delays", "capacities", "roles"}):
        raise FormatError(f"is a scenario with {settings[0]!r}; write its network out with `cluspr topology --json`")
    graph = document["graph"] if isinstance(document.get("graph"), dict) else {}
    builder = GraphBuilder(source, "node-link JSON", graph, directed=document.get("directed") is True)
    for index, node in _records(document, "nodes", limits.NODES):
        with inside("nodes", index):
            builder.add_attributed_node(key_name(_member(node, "id", "name")), node)
    # For SNDlib's networks, which are those with demands, TopoHub works distances out even from pixels.
    false_distances = builder.has_pixels() and bool(graph.get("demands"))
    key = "links" if "links" in document else "edges"
    for index, link in _records(document, key, limits.LINKS):
        with inside(key, index):
            ends = key_name(_member(link, "source", "a")), key_name(_member(link, "target", "b"))
            builder.add_attributed_link(*ends, link | {"dist": None} if false_distances else link)
    return builder.finish()


def _records(document: dict[str, Any], key: str, limit: int) -> Iterator[tuple[int, dict[str, Any]]]:
    if not isinstance(document[key], list):
        raise FormatError(f"must be a list, not {shown(document[key])}", key)
    limits.check_count(len(document[key]), limit, key.replace("edges", "links"))
    for index, record in enumerate(document[key]):
        if not isinstance(record, dict):
            raise FormatError(f"must be a mapping, not {shown(record)}", key, index)
        yield index, record


def _member(record: dict[str, Any], *keys: str) -> Any:
    for key in keys:
        if key in record:
            return record[key]
    raise FormatError(f"{keys[0]} is missing")
