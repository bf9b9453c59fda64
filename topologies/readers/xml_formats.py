"""GraphML, and the choice between it and SNDlib's XML.

networkx's GraphML reader is not used: it merges nodes that share an id and invents those that a link names.
"""

from collections.abc import Mapping

from topologies import limits
from topologies.errors import FormatError, inside
from topologies.fields import unknown_network
from topologies.parsing.source import Source
from topologies.parsing.xml_tree import Element, parse_xml
from topologies.readers.attributes import GraphBuilder
from topologies.readers.sndlib import is_sndlib_xml, read_sndlib_xml
from topologies.topology import Topology


def xml_root(source: Source) -> Element:
    limits.check_count(source.text.count("<node "), limits.NODES, "nodes")
    limits.check_count(source.text.count("<edge ") + source.text.count("<link "), limits.LINKS, "links")
    return parse_xml(source.text)


def read_xml(source: Source) -> Topology:
    root = xml_root(source)
    if root.tag == "graphml":
        return _read_graphml(root, source)
    if is_sndlib_xml(root):
        return read_sndlib_xml(root, source)
    raise unknown_network()


def _read_graphml(root: Element, source: Source) -> Topology:
    graphs = root.named("graph")
    if len(graphs) != 1:
        raise FormatError(f"must hold one graph, and holds {len(graphs)}")
    graph = graphs[0]
    if hyperedge := next(graph.below("hyperedge"), None):
        raise FormatError("hyperedges are not supported", line=hyperedge.line)
    keys = {key.attributes.get("id", ""): key for key in root.named("key")}
    limits.check_count(len(keys), 1000, "keys")
    directed = graph.attributes.get("edgedefault") == "directed"
    builder = GraphBuilder(source, "GraphML", _data(graph, keys), directed=directed)
    node_defaults, edge_defaults = _defaults("node", keys), _defaults("edge", keys)
    # Such data is a drawing or the like, and holds no value.
    nested = {data.attributes.get("key", "") for data in graph.below("data") if data.children}
    builder.pass_over("nested attribute", sorted(_title(keys[key]) if key in keys else key for key in nested))
    for node in graph.below("node"):
        with inside(line=node.line):
            builder.add_attributed_node(node.attributes.get("id"), node_defaults | _data(node, keys))
    for edge in graph.below("edge"):
        with inside(line=edge.line):
            ends = edge.attributes.get("source"), edge.attributes.get("target")
            builder.add_attributed_link(*ends, edge_defaults | _data(edge, keys))
    return builder.finish()


def _title(key: Element) -> str:
    return key.attributes.get("attr.name") or key.attributes.get("yfiles.type") or key.attributes.get("id", "")


def _defaults(tag: str, keys: Mapping[str, Element]) -> dict[str, str]:
    return {
        _title(key): default.text
        for key in keys.values()
        if key.attributes.get("for", "all") in (tag, "all")
        for default in key.named("default")
    }


def _data(element: Element, keys: Mapping[str, Element]) -> dict[str, str]:
    values = {}
    for data in element.named("data"):
        key = data.attributes.get("key", "")
        values[_title(keys[key]) if key in keys else key] = data.text
        if data.children and (label := data.text_of("NodeLabel")):  # yEd keeps the label in the drawing.
            values.setdefault("label", label)
    return values
