"""SNDlib networks, in the native and the XML format. Demands and costs are not read."""

import re
from collections.abc import Iterator, Sequence

from topologies.builder import TopologyBuilder
from topologies.errors import FormatError, counted, inside, shown
from topologies.parsing.source import Source
from topologies.parsing.values import COORDINATE, NUMBER, RATE
from topologies.parsing.xml_tree import Element
from topologies.topology import Topology

_NODE = re.compile(r"([^\s()]+)(?: \( (\S+) (\S+) \))?")
_LINK = re.compile(r"\S+ \( (\S+) (\S+) \) (\S+) \S+ \S+ \S+ \( ((?:\S+ \S+ )*)\)")


class _SndlibBuilder(TopologyBuilder):
    def __init__(self, source: Source, format: str) -> None:
        super().__init__(source, format, directed=True)
        self.unit = "Mbit/s"
        self.unbuilt = 0

    def set_unit(self, unit: str) -> None:
        self.unit = unit.strip().lower().replace("persec", "/s")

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
        return super().finish()


def read_native(source: Source) -> Topology:
    builder = _SndlibBuilder(source, "SNDlib native")
    for section, number, line in _entries(source):
        with inside(line=number):
            if section == "META" and (unit := re.fullmatch(r"unit ?= ?(\S+)", line)):
                builder.set_unit(unit[1])
            elif section == "NODES":
                if not (node := _NODE.fullmatch(line)):
                    raise FormatError(f"expected 'node ( longitude latitude )', not {shown(line)}")
                builder.add_placed_node(node[1], node[2], node[3])
            elif section == "LINKS":
                if not (link := _LINK.fullmatch(line)):
                    form = "link ( source target ) capacity cost cost cost ( capacity cost ... )"
                    raise FormatError(f"expected '{form}', not {shown(line)}")
                builder.add_built_link(link[1], link[2], link[3], link[4].split()[::2])
    return builder.finish()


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


def read_sndlib_xml(root: Element, source: Source) -> Topology:
    builder = _SndlibBuilder(source, "SNDlib XML")
    for meta in root.named("meta"):
        builder.set_unit(meta.text_of("unit") or "MBITPERSEC")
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
