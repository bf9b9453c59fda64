"""The topology files of Bari et al., "On Orchestrating Virtual Network Functions", CNSM 2015."""

import re

from topologies import limits
from topologies.builder import TopologyBuilder
from topologies.errors import FormatError, inside, shown
from topologies.parsing.source import Source
from topologies.parsing.values import DELAY, NUMBER, RATE, WHOLE
from topologies.topology import Topology

FORMAT = "Bari et al.'s topology"


def is_bari(source: Source) -> bool:
    """Two counts, then pairs, and further down a link of four words. Without that it may be an edge list."""
    top = "\n".join(line for _, line in source.head().lines())
    return bool(
        re.match(r"\d+[ \t]+\d+\n\d+[ \t]+\S+$", top, re.MULTILINE)
        and re.search(r"^[ \t]*[^\s#]+([ \t]+[^\s#]+){3}[ \t]*$", source.text, re.MULTILINE)
    )


def read_bari(source: Source) -> Topology:
    """`N M`, then N lines of `id cores`, then M lines of `u v bandwidth delay`."""
    builder = TopologyBuilder(source, FORMAT, directed=False)
    lines = source.lines()
    first, counts = next(lines)
    with inside(line=first):
        nodes, links = map(WHOLE.read, _words(counts, "nodes links"))
        limits.check_count(nodes, limits.NODES, "nodes")
        limits.check_count(links, limits.LINKS, "links")
    for number, line in lines:
        with inside(line=number):
            if len(builder.nodes) < nodes:
                node, cores = _words(line, "id cores")
                builder.add_node(node, cores=NUMBER.read(cores))
            else:
                a, b, bandwidth, delay = _words(line, "u v bandwidth delay")
                capacity_mbps, delay_ms = RATE.read(bandwidth, "kbps"), DELAY.read(delay)
                builder.add_link(a, b, capacity_mbps=capacity_mbps, delay_ms=delay_ms, shared=True)
    if (len(builder.nodes), len(builder.links)) != (nodes, links):
        cause = f"promises {nodes} nodes and {links} links, but {len(builder.nodes)} and {len(builder.links)} follow"
        raise FormatError(cause, line=first)
    source.note("bandwidths are read as kbit/s, for both directions together, and delays as ms")
    return builder.finish()


def _words(line: str, form: str) -> list[str]:
    if len(words := line.split()) != len(form.split()):
        raise FormatError(f"expected '{form}', not {shown(line)}")
    return words
