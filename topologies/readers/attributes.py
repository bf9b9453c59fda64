"""Graphs whose nodes and links carry free attributes: GraphML, GML, node-link JSON and networkx itself."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from topologies import limits
from topologies.builder import TopologyBuilder, node_name
from topologies.errors import FormatError, inside, shown
from topologies.fields import LINK, NODE, ROLE
from topologies.parsing.records import Field, Record
from topologies.parsing.source import Source
from topologies.parsing.values import COORDINATE, RATE_OR_ZERO, Quantity, folded
from topologies.topology import Topology

_NODE = NODE.only("role", "cores", "memory_gb", "latitude", "longitude")
# Collections write a capacity of 0 where they know none.
_LINK = Record(
    LINK.fields["delay_ms"], replace(LINK.fields["capacity_mbps"], kind=RATE_OR_ZERO), LINK.fields["length_km"]
)
# The Topology Zoo's speed is in bit/s. TopoHub's distance is in km.
_KNOWN_AS = {"LinkSpeedRaw": "capacity_bps", "dist": "length_km"}
# coord-sim's and B-JointSP's names. Others use such short words for other things, so each counts only where
# nothing before it gives its field, and its value fits.
_SIMULATORS_NAMES = {
    "node": {"NodeCap": "cores", "cap": "cores", "mem": "memory_gb"},
    "link": dict.fromkeys(("LinkFwdCap", "LinkBkwdCap", "dr", "cap"), "capacity_mbps"),
}
_NODE_TYPES = {"ingress": "access", "egress": "access", "normal": "edge"}
# FNSS states units once, on the graph.
_UNIT_KEYS = {"delay_ms": "delay_unit", "capacity_mbps": "capacity_unit", "length_km": "distance_unit"}


class GraphBuilder(TopologyBuilder):
    """Takes the attributes that it knows, and names the rest."""

    def __init__(self, source: Source, format: str, graph: Mapping[str, Any], *, directed: bool) -> None:
        super().__init__(source, format, directed=directed)
        self.units = {name: str(graph[key]) for name, key in _UNIT_KEYS.items() if graph.get(key)}
        self.title = folded(str(graph.get("name", "")))
        self.plane: dict[str, tuple[float, float]] = {}
        self.pass_over("graph attribute", (key for key in _given(graph) if key not in _UNIT_KEYS.values()))

    def add_attributed_node(self, id: object, attributes: Mapping[Any, Any]) -> None:
        rest = _given(attributes)
        stated = self._take("node", _NODE, rest)
        with suppress(KeyError, FormatError):  # Other programs may mean something else by it.
            stated["resources"] = NODE.fields["resources"].read(rest["resources"])
            del rest["resources"]
        if "NodeCap" in attributes and "role" not in stated and folded(str(rest.get("NodeType"))) in _NODE_TYPES:
            stated["role"] = _NODE_TYPES[folded(rest.pop("NodeType"))]
        node = self.add_node(id, **stated, junction=folded(str(rest.pop("hyperedge", ""))) in ("1", "1.0", "true"))
        for key in ("label", "name", "Label", "Name"):
            if isinstance(rest.get(key), str | int):
                with inside(key):
                    self.labels[node] = node_name(" ".join(str(rest.pop(key)).split()))
                self.label_keys[key] = None
                break
        if "pos" in rest and not isinstance(rest["pos"], str | Mapping) and _length(rest["pos"]) == 2:
            position = rest.pop("pos")
            with inside("pos"):
                self.positions[node] = COORDINATE.read(position[0]), COORDINATE.read(position[1])
        with suppress(KeyError, FormatError):
            self.plane[node] = COORDINATE.read(rest["x"]), COORDINATE.read(rest["y"])
            del rest["x"], rest["y"]
        self.pass_over("node attribute", rest)

    def add_attributed_link(self, a: object, b: object, attributes: Mapping[Any, Any]) -> None:
        rest = _given(attributes)
        shared = rest.get("shared") is True and rest.pop("shared")
        self.add_link(a, b, **self._take("link", _LINK, rest), shared=shared)
        if rest.pop("weight", None) is not None:
            self.source.note("link weights are not delays, and are ignored")
        self.pass_over("link attribute", rest)

    def finish(self) -> Topology:
        if self.positions or any(node.latitude is not None for node in self.nodes.values()):
            self.pass_over("node attribute", "xy" if self.plane else ())
        else:
            self.positions = self.plane
        if self.positions and (self.title, len(self.nodes)) == ("brain", 161):
            self.source.note("SNDlib says that brain's coordinates were chosen arbitrarily, so its delays are not real")
        return super().finish()

    def _take(self, kind: str, record: Record, attributes: dict[Any, Any]) -> dict[str, Any]:
        """The values of the fields that `attributes` give, which are removed from it."""
        values: dict[str, Any] = {}
        for key in list(attributes):
            if match := record.match(_KNOWN_AS.get(key) or str(key)):
                (field, unit), value = match, attributes.pop(key)
                if field.name in values:
                    self.source.note(f"{shown(key)} is ignored where another attribute gives {field.name}")
                elif field.kind is ROLE and folded(str(value)) not in ROLE.choices:
                    self.source.note("roles other than access, edge and core are ignored")
                else:
                    values[field.name] = self._read(field, key, value, unit)
        for key, name in _SIMULATORS_NAMES[kind].items():
            if key in attributes and name not in values:
                with suppress(FormatError):
                    values[name] = self._read(record.fields[name], key, attributes[key], "")
                    del attributes[key]
        return values

    def _read(self, field: Field, key: object, value: Any, unit: str) -> Any:
        unit = unit or self.units.get(field.name, "")
        with inside(str(key)):
            read = field.read(value, unit)
        if isinstance(field.kind, Quantity) and field.kind.unit and not unit and str(value)[-1].isdigit():
            self.source.note(f"{shown(key)} names no unit: {field.kind.unit} assumed")
        return read


def _given(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    return {
        key: value
        for key, value in attributes.items()
        if value is not None and not (isinstance(value, str) and not value.strip())
    }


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
            kind = type(graph).__name__
            raise FormatError(f"a network must be a name, a path, a networkx graph or a Mininet Topo, not {kind}")
        limits.check_count(len(graph), limits.NODES, "nodes")
        builder = GraphBuilder(source, format, graph.graph, directed=graph.is_directed())
        for node, attributes in graph.nodes(data=True):
            with inside(f"node {shown(node)}"):
                builder.add_attributed_node(key_name(node), attributes)
        for a, b, attributes in graph.edges(data=True):
            with inside(f"link {shown(a)}-{shown(b)}"):
                builder.add_attributed_link(key_name(a), key_name(b), attributes)
        return builder.finish()
