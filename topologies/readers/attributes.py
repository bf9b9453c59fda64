"""Graphs whose nodes and links carry free attributes: GraphML, GML, node-link JSON and networkx itself."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from topologies import limits
from topologies.builder import TopologyBuilder, node_name
from topologies.errors import FormatError, inside, shown
from topologies.fields import LINK, NODE, ROLE
from topologies.parsing.records import Record
from topologies.parsing.source import Source
from topologies.parsing.values import COORDINATE, RATE, Quantity, folded
from topologies.topology import Topology

_NODE = NODE.only("role", "cores", "memory_gb", "latitude", "longitude")
# Collections write a capacity of 0 where they know none.
_LINK = Record(
    LINK.fields["delay_ms"],
    replace(LINK.fields["capacity_mbps"], kind=replace(RATE, positive=False)),
    LINK.fields["length_km"],
)
# The Topology Zoo's speed is in bit/s. TopoHub's distance is in km.
_KNOWN_AS = {"LinkSpeedRaw": "capacity_bps", "dist": "length_km"}
# FNSS states units once, on the graph.
_UNIT_KEYS = {"delay_ms": "delay_unit", "capacity_mbps": "capacity_unit", "length_km": "distance_unit"}


class GraphBuilder(TopologyBuilder):
    """Takes the attributes that it knows, and passes over the rest."""

    def __init__(self, source: Source, format: str, graph: Mapping[str, Any], *, directed: bool) -> None:
        super().__init__(source, format, directed=directed)
        self.units = {name: str(graph[key]) for name, key in _UNIT_KEYS.items() if graph.get(key)}

    def add_attributed_node(self, id: object, attributes: Mapping[Any, Any]) -> None:
        node = self.add_node(id, **self._values(_NODE, attributes))
        for key in ("label", "name", "Label", "Name"):
            label = attributes.get(key)
            if isinstance(label, str | int) and str(label).strip():
                with inside(key):
                    self.labels[node] = node_name(" ".join(str(label).split()))
                break
        position = attributes.get("pos")
        if position is not None and not isinstance(position, str | Mapping) and _length(position) == 2:
            with inside("pos"):
                self.positions[node] = COORDINATE.read(position[0]), COORDINATE.read(position[1])

    def add_attributed_link(self, a: object, b: object, attributes: Mapping[Any, Any]) -> None:
        stated = self._values(_LINK, attributes)
        if "weight" in attributes and "delay_ms" not in stated:
            self.source.note("link weights are not delays, and are ignored")
        self.add_link(a, b, **stated)

    def _values(self, record: Record, attributes: Mapping[Any, Any]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in attributes.items():
            match = record.match(_KNOWN_AS.get(key) or str(key))
            if match is None or value is None or (isinstance(value, str) and not value.strip()):
                continue
            field, unit = match
            if field.name in values:
                self.source.note(f"{shown(key)} is ignored where another attribute gives {field.name}")
            elif field.kind is ROLE and folded(str(value)) not in ROLE.choices:
                self.source.note("roles other than access, edge and core are ignored")
            else:
                unit = unit or self.units.get(field.name, "")
                with inside(str(key)):
                    values[field.name] = field.read(value, unit)
                if isinstance(field.kind, Quantity) and field.kind.unit and not unit and str(value)[-1].isdigit():
                    self.source.note(f"{shown(key)} names no unit: {field.kind.unit} assumed")
        return values


def _length(value: Any) -> int:
    return len(value) if hasattr(value, "__len__") else 0


def key_name(key: object) -> object:
    """networkx allows any key, such as a grid's (row, column), which JSON turns into a list."""
    if key is None or isinstance(key, str | dict) or (type(key) is float and key.is_integer()):
        return key
    return str(tuple(key) if isinstance(key, list) else key)


def read_graph(graph: Any, source: Source, format: str = "networkx graph") -> Topology:
    with source.blamed():
        if not all(hasattr(graph, name) for name in ("nodes", "edges", "graph", "is_directed")):
            raise FormatError(f"a network must be a name, a path or a networkx graph, not {type(graph).__name__}")
        limits.check_count(len(graph), limits.NODES, "nodes")
        builder = GraphBuilder(source, format, graph.graph, directed=graph.is_directed())
        for node, attributes in graph.nodes(data=True):
            with inside(f"node {shown(node)}"):
                builder.add_attributed_node(key_name(node), attributes)
        for a, b, attributes in graph.edges(data=True):
            with inside(f"link {shown(a)}-{shown(b)}"):
                builder.add_attributed_link(key_name(a), key_name(b), attributes)
        return builder.finish()
