"""Rocketfuel's backbone maps (`latencies.intra`, `weights.intra`) and router maps (`.cch`)."""

import re
from pathlib import PurePath

from topologies.builder import TopologyBuilder
from topologies.errors import FormatError, counted, inside, shown
from topologies.parsing.source import Source
from topologies.parsing.values import DELAY, NUMBER
from topologies.topology import Topology

_ROUTER = re.compile(r"(\d+)\s+@\S*\s[^>]*->([^=]*)=.*")
_NEIGHBOUR = re.compile(r"<(\d+)>|\{-?\d+\}")


def is_intra(source: Source) -> bool:
    """For a list of `a b number` lines: whether its name, or its routers' names, are Rocketfuel's."""
    words = next(source.head().lines(), (0, ""))[1].split()
    named = PurePath(source.name).stem.lower() in ("latencies", "weights")
    return len(words) == 3 and (named or all(re.fullmatch(r"\S+,\+\S+\d", word) for word in words[:2]))


def holds_weights(source: Source) -> bool:
    """Only the file's name tells latencies from routing weights."""
    name = PurePath(source.name).name.lower()
    return "weight" in name and "latenc" not in name


def read_intra(source: Source) -> Topology:
    """Lines of `router router value`."""
    weights = holds_weights(source)
    builder = TopologyBuilder(source, "Rocketfuel weights" if weights else "Rocketfuel latencies", directed=True)
    for number, line in source.lines():
        with inside(line=number):
            words = line.split()
            if len(words) != 3:
                raise FormatError(f"expected two routers and a number, not {shown(line)}")
            value = (NUMBER if weights else DELAY).read(words[2])
            builder.add_link_and_ends(words[0], words[1], delay_ms=None if weights else value)
    if weights:
        source.note("routing weights are not delays, and are ignored")
    elif "latenc" not in PurePath(source.name).name.lower():
        source.note("the third column is read as a delay in ms")
    builder.sort_nodes()
    return builder.finish()


def read_cch(source: Source) -> Topology:
    """Lines of `uid @place ... -> <neighbour> ... {external} ... =name rN`. A router is named by its uid."""
    builder = TopologyBuilder(source, "Rocketfuel router map", directed=True)
    links: list[tuple[int, str, str]] = []
    external = 0
    for number, line in source.lines():
        if re.match(r"-\d+\s", line):
            external += 1
            continue
        with inside(line=number):
            router = _ROUTER.fullmatch(line)
            if not router or _NEIGHBOUR.sub("", router[2]).strip():
                raise FormatError(f"expected 'uid @place (n) -> <uid> ... =name rN', not {shown(line)}")
            uid = builder.add_node(router[1])
            links += [(number, uid, other) for other in _NEIGHBOUR.findall(router[2]) if other]
    for number, uid, other in links:
        if other in builder.nodes:
            with inside(line=number):
                builder.add_link(uid, other)
    source.note("routers' places, host names and marks are ignored")
    if external:
        source.note(f"ignored {counted(external, 'router')} of other networks")
    if unlisted := len(links) - len(builder.links):
        source.note(f"dropped {counted(unlisted, 'link')} to routers that have no line of their own")
    return builder.finish()
