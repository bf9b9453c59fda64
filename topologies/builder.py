"""Gathers what a reader finds, and tidies it into one connected network without parallel links."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

from topologies import limits
from topologies.errors import FormatError, counted, some, unknown
from topologies.parsing.source import Source
from topologies.parsing.values import NAME, folded, tidy
from topologies.topology import Demands, StatedLink, StatedNode, Topology, components


class TopologyBuilder:
    """`directed` says that a-b and b-a are two directions of one link, rather than two links."""

    def __init__(self, source: Source, format: str, *, directed: bool) -> None:
        self.source, self.format, self.directed = source, format, directed
        self.nodes: dict[str, StatedNode] = {}
        self.links: list[StatedLink] = []
        self.labels: dict[str, str] = {}
        self.label_keys: dict[str, None] = {}
        # Places that may be (longitude, latitude) or pixels.
        self.positions: dict[str, tuple[float, float]] = {}
        self.unused: dict[str, dict[str, None]] = defaultdict(dict)
        # Reads the file's own demands, whose nodes go by their ids.
        self.demands: Callable[[], Demands] | None = None
        # Whether the format is only likely, and the user has not confirmed it.
        self.guessed = False

    def pass_over(self, kind: str, names: Iterable[object]) -> None:
        self.unused[kind] |= dict.fromkeys(map(str, names))

    def add_node(self, id: object, **stated: Any) -> str:
        name = node_name(id)
        if name in self.nodes:
            raise FormatError(f"the node id {name!r} is used twice")
        limits.check_count(len(self.nodes) + 1, limits.NODES, "nodes")
        self.nodes[name] = StatedNode(name, **stated)
        return name

    def change_node(self, id: str, **stated: Any) -> None:
        self.nodes[id] = replace(self.nodes[id], **stated)

    def add_link(self, a: object, b: object, **stated: Any) -> None:
        ends = node_name(a), node_name(b)
        for end in ends:
            if end not in self.nodes:
                raise FormatError(unknown("node", end, self.nodes))
        limits.check_count(len(self.links) + 1, limits.LINKS, "links")
        self.links.append(StatedLink(*ends, **stated))

    def add_ends(self, *ends: object) -> None:
        for end in ends:
            if node_name(end) not in self.nodes:
                self.add_node(end)

    def add_link_and_ends(self, a: object, b: object, **stated: Any) -> None:
        self.add_ends(a, b)
        self.add_link(a, b, **stated)

    def sort_nodes(self) -> None:
        """For lists of links, so that the order of their rows does not matter."""
        self.nodes = dict(sorted(self.nodes.items()))
        note_alike_names(self.nodes, self.source)

    def has_pixels(self) -> bool:
        """Degrees are in range, are not all whole, and do not all lie in the unit square of a drawing."""
        places = self.positions.values()
        return bool(places) and (
            not all(_on_earth(x, y) for x, y in places)
            or all(x.is_integer() and y.is_integer() for x, y in places)
            or all(max(abs(x), abs(y)) <= 1 for x, y in places)
        )

    def finish(self) -> Topology:
        self._settle_coordinates()
        links = self._merged_links()
        if not links and self.demands:
            raise FormatError("holds demands and no links; name a network, and give this file as --flows")
        if not links:
            raise FormatError(f"has no links (read as {self.format})")
        parts = components(self.nodes, ((link.a, link.b) for link in links))
        kept, names = max(parts, key=len), self._names()
        dropped = tuple(names[node] for node in self.nodes if node not in kept)
        used = sum(link.a != link.b and link.a in kept for link in self.links)
        if self.guessed and not self.source.format and 2 * used < len(self.links):
            raise FormatError(
                f"is probably no {self.format}: read as one, only {used} of its {len(self.links)} lines would join up. "
                "List links as a table such as a,b,delay_ms, or insist with --format"
            )
        if any(names[id] == id != label for id, label in self.labels.items()):
            self.pass_over("node attribute", self.label_keys)
        for kind, unused in self.unused.items():
            self.source.pass_over(kind, list(unused))
        if dropped:
            self.source.note(
                f"kept the largest component; dropped {counted(len(dropped), 'node')} "
                f"in {counted(len(parts) - 1, 'other')}: {some(dropped)}"
            )
        return Topology(
            self.source.name,
            self.format,
            tuple(replace(node, id=names[id]) for id, node in self.nodes.items() if id in kept),
            tuple(replace(link, a=names[link.a], b=names[link.b]) for link in links if link.a in kept),
            dropped,
            tuple(names.values()),
            self.demands and partial(_renamed, self.demands, names),
        )

    def _settle_coordinates(self) -> None:
        placed = [node for node in self.nodes.values() if node.latitude is not None and node.longitude is not None]
        if self.has_pixels() or not all(_on_earth(node.longitude or 0, node.latitude or 0) for node in placed):
            self.source.note("its coordinates are not degrees, so they give no delays")
            self.nodes = {id: replace(node, latitude=None, longitude=None) for id, node in self.nodes.items()}
        elif self.positions and not placed:
            if all(link.length_km is None and link.delay_ms is None for link in self.links):
                self.source.note(
                    "positions are read as longitude, then latitude; if they are only a drawing, use --delays"
                )
            for id, (x, y) in self.positions.items():
                self.change_node(id, longitude=x, latitude=y)

    def _names(self) -> Mapping[str, str]:
        """Labels replace ids that are mere serial numbers."""
        names = {node: self.labels.get(node, node) for node in self.nodes}
        if not all(node.removeprefix("n").isdigit() for node in self.nodes):
            return {node: node for node in self.nodes}
        uses = Counter(names.values())
        names = {node: name if uses[name] == 1 else f"{name}#{node}" for node, name in names.items()}
        if len(set(names.values())) < len(names) or max(map(len, names.values())) > limits.NAME_LENGTH:
            self.source.note("its labels cannot tell the nodes apart, so their ids are used")
            return {node: node for node in self.nodes}
        if numbered := [name for node, name in names.items() if uses[self.labels.get(node, node)] > 1]:
            self.source.note(f"nodes go by their labels; {len(numbered)} share one, and add their id: {some(numbered)}")
        elif any(node != name for node, name in names.items()):
            self.source.note("nodes go by their labels")
        return names

    def _merged_links(self) -> list[StatedLink]:
        order = {node: position for position, node in enumerate(self.nodes)}
        bundles: dict[tuple[int, int], dict[bool, list[StatedLink]]] = defaultdict(dict)
        for link in self.links:
            a, b = order[link.a], order[link.b]
            if a != b:
                bundles[min(a, b), max(a, b)].setdefault(self.directed and a > b, []).append(link)
        ids, merged = list(self.nodes), []
        parallel = paired = unequal = 0
        for (a, b), bundle in sorted(bundles.items()):
            ways = [_side_by_side(ids[a], ids[b], links) for links in bundle.values()]
            parallel += sum(len(links) - 1 for links in bundle.values())
            paired += len(ways) - 1
            unequal += ways[0] != ways[-1]
            merged.append(ways[0] if ways[0] == ways[-1] else _both_ways(ways))
        if loops := sum(link.a == link.b for link in self.links):
            self.source.note(f"dropped {counted(loops, 'link')} from a node to itself")
        if parallel:
            self.source.note(f"merged {counted(parallel, 'parallel link')}: capacities add, the lowest delay counts")
        if paired:
            differing = f" ({unequal} differ: mean delay, lower capacity)" if unequal else ""
            self.source.note(f"merged the two directions of {counted(paired, 'link')}{differing}")
        if self.directed and 0 < paired < len(merged):
            self.source.note(f"{counted(len(merged) - paired, 'link')} listed one way only: taken as two-way")
        return merged


def _renamed(read: Callable[[], Demands], names: Mapping[str, str]) -> Demands:
    demands = read()
    entries = [d._replace(src=names.get(d.src, d.src), dst=names.get(d.dst, d.dst)) for d in demands.entries]
    return replace(demands, entries=entries)


def note_alike_names(names: Iterable[str], source: Source) -> None:
    """Where links alone name the nodes, a slip makes a new node."""
    spellings = defaultdict(list)
    for name in names:
        spellings[folded(name).strip(".,;:*'\" ")].append(name)
    if alike := [name for group in spellings.values() if len(group) > 1 for name in group]:
        source.note(f"these are different nodes, though their names look alike: {some(alike)}")


def node_name(value: object) -> str:
    return NAME.read(tidy(value) if isinstance(value, str) else value)


def _on_earth(longitude: float, latitude: float) -> bool:
    return abs(longitude) <= 180 and abs(latitude) <= 90


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def _side_by_side(a: str, b: str, links: Sequence[StatedLink]) -> StatedLink:
    return StatedLink(
        a,
        b,
        min(_known(link.delay_ms for link in links), default=None),
        sum(_known(link.capacity_mbps for link in links)) or None,
        min(_known(link.length_km for link in links), default=None),
        any(link.shared for link in links),
    )


def _both_ways(ways: Sequence[StatedLink]) -> StatedLink:
    delays_ms, lengths_km = _known(way.delay_ms for way in ways), _known(way.length_km for way in ways)
    return replace(
        ways[0],
        delay_ms=fmean(delays_ms) if delays_ms else None,
        capacity_mbps=min(_known(way.capacity_mbps for way in ways), default=None),
        length_km=fmean(lengths_km) if lengths_km else None,
        shared=any(way.shared for way in ways),
    )
