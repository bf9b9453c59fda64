"""networkx's node-link JSON, with its links under "links" or "edges". TopoHub's networks come in this form."""

from functools import partial
from typing import Any

from topologies import limits
from topologies.builder import node_name
from topologies.errors import FormatError, inside, shown
from topologies.parsing.documents import member, records
from topologies.parsing.source import Source
from topologies.parsing.values import RATE_OR_ZERO
from topologies.readers.attributes import GraphBuilder, key_name
from topologies.topology import Demand, Demands, Topology


def is_node_link(document: Any) -> bool:
    """A scenario has "nodes" and "links" too."""
    if not isinstance(document, dict) or document.keys() & {"flows", "nf_types", "network", "defaults"}:
        return False
    links = document.get("links")
    first = links[0] if isinstance(links, list) and links else None
    return bool(document.keys() & {"directed", "multigraph", "edges"}) or (
        isinstance(first, dict) and "source" in first
    )


def from_node_link(document: Any, source: Source) -> Topology:
    if not isinstance(document, dict) or "nodes" not in document or ("links" in document) == ("edges" in document):
        raise FormatError('a network in JSON needs "nodes", and either "links" or "edges"')
    if settings := sorted(document.keys() & {"network", "defaults", "delays", "capacities", "roles"}):
        raise FormatError(f"is a scenario with {settings[0]!r}; write its network out with `cluspr topology --json`")
    graph = dict(document["graph"]) if isinstance(document.get("graph"), dict) else {}
    has_demands = bool(graph.get("demands"))
    demands = graph.pop("demands") if isinstance(graph.get("demands"), dict) else None
    builder = GraphBuilder(source, "node-link JSON", graph, directed=document.get("directed") is True)
    builder.demands = partial(_demands, demands, source) if demands else None
    known = ("nodes", "links", "edges", "graph", "directed", "multigraph", "version")
    builder.pass_over("key", (key for key in document if key not in known))
    for index, node in records(document, "nodes", limits.NODES, "nodes"):
        with inside("nodes", index):
            builder.add_attributed_node(key_name(member(node, "id", "name")), node | {"id": None})
    # For SNDlib's networks, which are those with demands, TopoHub works distances out even from pixels.
    taken = dict.fromkeys(("source", "target", "a", "b", *(["dist"] if builder.has_pixels() and has_demands else [])))
    key = "links" if "links" in document else "edges"
    for index, link in records(document, key, limits.LINKS, "links"):
        with inside(key, index):
            ends = key_name(member(link, "source", "a")), key_name(member(link, "target", "b"))
            builder.add_attributed_link(*ends, link | taken)
    return builder.finish()


def demands_of(document: Any, source: Source) -> Demands | None:
    """For a network's file that is given for its demands alone."""
    if not is_node_link(document):
        return None
    read = from_node_link(document, Source(source.name)).demands
    return read() if read else None


def _demands(by_source: dict[str, Any], source: Source) -> Demands:
    """TopoHub's are a mapping from each source to its destinations' amounts."""
    entries = []
    for src, amounts in by_source.items():
        with source.blamed(), inside("graph", "demands", src):
            if not isinstance(amounts, dict):
                raise FormatError(f"must map destinations to amounts, not {shown(amounts)}")
            entries += [
                Demand(node_name(src), node_name(dst), RATE_OR_ZERO.read(rate)) for dst, rate in amounts.items()
            ]
            limits.check_count(len(entries), limits.FLOWS, "flows")
    return Demands(source, sorted(entries), unitless=True)
