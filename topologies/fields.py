"""What a node and a link may state, under the names that files use, and the names of the formats."""

from topologies.errors import FormatError
from topologies.parsing.amounts import AMOUNTS
from topologies.parsing.records import Field, Record
from topologies.parsing.values import COORDINATE, DELAY, LENGTH, MEMORY, NAME, NUMBER, RATE, Choice, Flag

# As `--format` takes them.
NETWORK_FORMATS = (
    *("graphml", "gml", "node-link", "edgelist", "miniedit", "rocketfuel", "rocketfuel-cch"),
    *("sndlib", "repetita", "bari", "table"),
)


class UnknownFormatError(FormatError):
    """The file shows no sign of any format that is read."""


def unknown_network() -> UnknownFormatError:
    return UnknownFormatError(
        "is in no known network format: GraphML, GML, node-link JSON, a networkx edge list, MiniEdit, Rocketfuel, "
        "SNDlib, REPETITA, Bari et al.'s topology, a table of links under a header such as a,b,delay_ms, or a "
        "scenario. If it is one of these, say which with --format"
    )


ROLE = Choice("role", "access", "edge", "core")

NODE = Record(
    Field("id", NAME, "The node's name."),
    Field("role", ROLE, "Its tier."),
    Field("cores", NUMBER, "Cores for NF instances.", "cpu cpus"),
    Field("memory_gb", MEMORY, "Memory for NF instances, in GB unless a unit is given.", "ram"),
    Field("latitude", COORDINATE, "Degrees north.", "lat"),
    Field("longitude", COORDINATE, "Degrees east.", "lon lng long"),
    Field("resources", AMOUNTS, "What else it has for NF instances, by name, such as {gpu: 2}."),
    required=["id"],
)

LINK = Record(
    Field("a", NAME, "One end.", "source src from u node1 node_a source_node"),
    Field("b", NAME, "The other end.", "target dst dest destination to v node2 node_b target_node"),
    Field("delay_ms", DELAY, "One-way delay, in ms unless a unit is given.", "latency link_delay propagation_delay"),
    Field("capacity_mbps", RATE, "Capacity each way, in Mbit/s unless a unit is given.", "bandwidth bw speed rate"),
    Field("length_km", LENGTH, "Length, in km unless a unit is given.", "dist distance"),
    Field("shared", Flag(), "Whether its capacity is for both directions together.", lenient=True),
    required=["a", "b"],
)
