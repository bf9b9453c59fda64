"""SNDlib networks and demands, in the native and the XML format."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

from topologies import limits
from topologies.builder import TopologyBuilder, node_name
from topologies.errors import FormatError, counted, inside, shown
from topologies.parsing.source import Source
from topologies.parsing.values import COORDINATE, NUMBER, RATE, RATE_OR_ZERO
from topologies.parsing.xml_tree import Element
from topologies.topology import Demand, Demands, Topology

_NODE = re.compile(r"([^\s()]+)(?: \( (\S+) (\S+) \))?")
_LINK = re.compile(r"\S+ \( (\S+) (\S+) \) (\S+) \S+ \S+ \S+ \( ((?:\S+ \S+ )*)\)")
_DEMAND = re.compile(r"\S+ \( (\S+) (\S+) \) \S+ (\S+) \S+")
_META = re.compile(r"(\w+) ?= ?(.*)")


class _SndlibBuilder(TopologyBuilder):
    def __init__(self, source: Source, format: str) -> None:
        super().__init__(source, format, directed=True)
        self.unit = "Mbit/s"
        self.unbuilt = 0

    def set_unit(self, unit: str) -> None:
        self.unit = _unit(unit)

    def add_placed_node(self, id: object, x: str | None, y: str | None) -> None:
        node = self.add_node(id)
        if x is not None and y is not None:
            self.positions[node] = COORDINATE.read(x), COORDINATE.read(y)

    def add_built_link(self, a: object, b: object, installed: str, modules: Sequence[str]) -> None:
        """A link with nothing installed gets the largest module that could be."""
        present, largest = NUMBER.read(installed), max(map(NUMBER.read, modules), default=0)
        self.unbuilt += bool(largest and not present)
        self.add_link(a, b, capacity_mbps=RATE.read(present or largest, self.unit) if present or largest else None)

    def finish(self) -> Topology:
        if any(link.capacity_mbps for link in self.links):
            unbuilt = f"; {counted(self.unbuilt, 'link')} with none installed: the largest module counts"
            self.source.note(f"capacities are read as {self.unit}{unbuilt if self.unbuilt else ''}")
        self.source.note("links' ids and costs are ignored")
        return super().finish()


def _unit(stated: str) -> str:
    return stated.strip().lower().replace("persec", "/s")


def read_native(source: Source) -> Topology:
    builder = _SndlibBuilder(source, "SNDlib native")
    for section, number, line in _entries(source):
        with inside(line=number):
            if section == "META" and (unit := re.fullmatch(r"unit ?= ?(\S+)", line)):
                builder.set_unit(unit[1])
            elif section == "META":
                builder.pass_over(
                    "META key", [meta[1]] if (meta := _META.fullmatch(line)) and meta[1] != "time" else []
                )
            elif section == "DEMANDS":
                builder.demands = partial(read_native_demands, source)
            elif section == "NODES":
                if not (node := _NODE.fullmatch(line)):
                    raise FormatError(f"expected 'node ( longitude latitude )', not {shown(line)}")
                builder.add_placed_node(node[1], node[2], node[3])
            elif section == "LINKS":
                if not (link := _LINK.fullmatch(line)):
                    form = "link ( source target ) capacity cost cost cost ( capacity cost ... )"
                    raise FormatError(f"expected '{form}', not {shown(line)}")
                builder.add_built_link(link[1], link[2], link[3], link[4].split()[::2])
            else:
                builder.pass_over("section", [section])
    return builder.finish()


def read_native_demands(source: Source) -> Demands:
    meta, rows = {}, []
    with source.blamed():
        for section, number, line in _entries(source):
            if section == "META" and (stated := _META.fullmatch(line)):
                meta[stated[1]] = stated[2]
            elif section == "DEMANDS":
                if not (demand := _DEMAND.fullmatch(line)):
                    form = "demand ( source target ) routing_unit value max_path_length"
                    raise FormatError(f"expected '{form}', not {shown(line)}", line=number)
                rows.append((number, demand[1], demand[2], demand[3]))
                limits.check_count(len(rows), limits.FLOWS, "flows")
        source.pass_over("META key", [key for key in meta if key not in ("unit", "time")])
        source.note("demands' ids, routing units and longest paths are ignored")
        return _demands(source, rows, meta)


def _demands(source: Source, rows: Sequence[tuple[int, object, object, object]], meta: dict[str, str]) -> Demands:
    if not rows and "time" not in meta:  # In a measured series, a moment may have none.
        raise FormatError("holds no demands")
    entries, unit = [], _unit(meta.get("unit", ""))
    for line, src, dst, value in rows:
        with inside(line=line):
            entries.append(Demand(node_name(src), node_name(dst), RATE_OR_ZERO.read(value, unit), line))
    return Demands(source, entries, unitless=not unit, time=meta.get("time", ""))


def _entries(source: Source) -> Iterator[tuple[str, int, str]]:
    """Each line within a section, with the section's name and its own number. Words are one space apart."""
    section, opened, depth = "", 0, 0
    for number, raw in source.lines():
        words = re.sub(r"\s#.*", "", raw).replace("(", " ( ").replace(")", " ) ").split()
        if depth and words != [")"]:
            yield section, number, " ".join(words)
        elif not depth and not raw.startswith("?"):
            if words[1:] not in (["("], ["(", ")"]):
                raise FormatError(f"expected a section such as 'NODES (', not {shown(raw)}", line=number)
            section, opened = words[0].upper(), number
        if section != "META" or len(words) <= 3:  # META holds free text.
            depth += words.count("(") - words.count(")")
    if depth:
        raise FormatError(f"the section {section} is never closed; is the file cut short?", line=opened)


def is_sndlib_xml(root: Element) -> bool:
    return root.tag == "network" and bool(root.named("networkStructure") or root.named("demands"))


def read_xml_demands(root: Element, source: Source) -> Demands:
    meta = {item.tag: item.text for section in root.named("meta") for item in section.children}
    listed = [demand for section in root.named("demands") for demand in section.named("demand")]
    limits.check_count(len(listed), limits.FLOWS, "flows")
    tags = ("source", "target", "demandValue")
    source.pass_over("demand element", sorted({item.tag for demand in listed for item in demand.children} - {*tags}))
    source.pass_over("meta element", [tag for tag in meta if tag not in ("unit", "time")])
    rows = [(item.line, item.text_of("source"), item.text_of("target"), item.text_of(tags[2])) for item in listed]
    with source.blamed():
        for line, *values in rows:
            if None in values:
                raise FormatError(f"a demand has no <{tags[values.index(None)]}>", line=line)
        return _demands(source, rows, meta)


def read_sndlib_xml(root: Element, source: Source) -> Topology:
    builder = _SndlibBuilder(source, "SNDlib XML")
    for meta in root.named("meta"):
        builder.set_unit(meta.text_of("unit") or "MBITPERSEC")
        builder.pass_over("meta element", (item.tag for item in meta.children if item.tag not in ("unit", "time")))
    if any(section.named("demand") for section in root.named("demands")):
        builder.demands = partial(read_xml_demands, root, source)
    for structure in root.named("networkStructure"):
        pixels = any(nodes.attributes.get("coordinatesType") == "pixel" for nodes in structure.named("nodes"))
        if pixels:
            source.note("its coordinates are not degrees, so they give no delays")
        for node in structure.below("node"):
            with inside(line=node.line):
                builder.add_placed_node(
                    node.attributes.get("id"), None if pixels else node.text_of("x"), node.text_of("y")
                )
        for link in structure.below("link"):
            installed = [module.text_of("capacity") or "0" for module in link.below("preInstalledModule")]
            modules = [module.text_of("capacity") or "0" for module in link.below("addModule")]
            with inside(line=link.line):
                builder.add_built_link(link.text_of("source"), link.text_of("target"), [*installed, "0"][0], modules)
    return builder.finish()
