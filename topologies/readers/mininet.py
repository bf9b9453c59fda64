"""MiniEdit's files and Mininet's `Topo` objects. Mininet itself is not imported."""

from collections.abc import Iterable, Mapping
from typing import Any

from topologies import limits
from topologies.builder import TopologyBuilder, node_name
from topologies.errors import FormatError, inside, shown
from topologies.parsing.documents import member, records
from topologies.parsing.source import Source
from topologies.parsing.values import DELAY, RATE
from topologies.topology import Topology


class _MininetBuilder(TopologyBuilder):
    """Hosts send and receive. Switches host NFs: those with a host are edge nodes, and the others core nodes."""

    def __init__(self, source: Source, format: str) -> None:
        super().__init__(source, format, directed=False)
        self.hosts: set[str] = set()

    def add_device(self, name: object, is_host: bool, options: Iterable[str]) -> None:
        id = self.add_node(name)
        if is_host:
            self.hosts.add(id)
        # A host's `cpu` and `cores` limit its share of the machine, and are no cores for NFs.
        self.pass_over("host option" if is_host else "switch option", options)

    def add_cable(self, a: object, b: object, options: Mapping[str, Any]) -> None:
        stated = {}
        if options.get("bw") not in (None, ""):
            with inside("bw"):
                stated["capacity_mbps"] = RATE.read(options["bw"])
        if (delay := options.get("delay")) not in (None, ""):
            with inside("delay"):
                stated["delay_ms"] = DELAY.read(delay, "us")
            if stated["delay_ms"] and str(delay).strip()[-1].isdigit():
                self.source.note("a delay without a unit is in microseconds, as Mininet's tc takes it")
        self.pass_over("link option", (key for key in options if key not in ("bw", "delay")))
        self.add_link(a, b, **stated)

    def finish(self) -> Topology:
        if self.hosts and len(self.hosts) < len(self.nodes):
            beside = {end for link in self.links if self.hosts & {link.a, link.b} for end in (link.a, link.b)}
            for id in self.nodes:
                self.change_node(id, role="access" if id in self.hosts else "edge" if id in beside else "core")
            self.source.note("Mininet's hosts are access nodes, and its switches run the NFs")
        return super().finish()


def is_miniedit(document: Any) -> bool:
    return isinstance(document, dict) and {"hosts", "switches", "links"} <= document.keys()


def from_miniedit(document: Any, source: Source) -> Topology:
    if not is_miniedit(document):
        raise FormatError('a MiniEdit file needs "hosts", "switches" and "links"')
    builder = _MininetBuilder(source, "MiniEdit")
    builder.pass_over("key", (key for key in document if key not in ("version", "hosts", "switches", "links")))
    for key in "hosts", "switches":
        for index, device in records(document, key, limits.NODES, "nodes"):
            with inside(key, index):
                options = _options(device)
                # MiniEdit's first version stored numbers and no names.
                name = options.get("hostname") or key[0] + node_name(member(device, "number"))
                others = [name for name in (*device, *options) if name not in ("opts", "hostname", "number", "nodeNum")]
                builder.add_device(name, key == "hosts", others)
    for index, link in records(document, "links", limits.LINKS, "links"):
        with inside("links", index):
            builder.add_cable(member(link, "src"), member(link, "dest"), _options(link))
    return builder.finish()


def _options(record: Mapping[str, Any]) -> dict[str, Any]:
    options = record.get("opts") or {}
    if not isinstance(options, dict):
        raise FormatError(f"must be a mapping, not {shown(options)}", "opts")
    return options


def is_topo(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("nodes", "links", "nodeInfo", "isSwitch"))


def read_topo(topo: Any, source: Source) -> Topology:
    with source.blamed():
        if isinstance(topo, type):
            raise FormatError(f"is a class; give an instance, as in {topo.__name__}()")
        builder = _MininetBuilder(source, "Mininet Topo")
        for name in topo.nodes():
            with inside(f"node {shown(name)}"):
                builder.add_device(name, not topo.isSwitch(name), sorted(topo.nodeInfo(name).keys() - {"isSwitch"}))
        for a, b, options in topo.links(withInfo=True):
            with inside(f"link {shown(a)}-{shown(b)}"):
                # Mininet adds the ends and their ports to every link.
                added = ("node1", "node2", "port1", "port2")
                builder.add_cable(a, b, {key: value for key, value in options.items() if key not in added})
        return builder.finish()
