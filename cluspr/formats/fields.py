"""Every key of a scenario. Reading, messages and the JSON Schema all come from these tables.

They are tables and not pydantic models because every command reads a scenario, and pydantic is slow to import.
"""

import re
from dataclasses import replace
from typing import Any

from cluspr.formats.writing import NEWEST_VERSION
from cluspr.traffic import ACTIONS, TRAFFIC_KINDS, is_capture, traffic_faults
from topologies import limits
from topologies.errors import FormatError, shown, unknown
from topologies.fields import LINK, NETWORK_FORMATS, NODE
from topologies.parsing.amounts import AMOUNTS
from topologies.parsing.records import Field, ListOf, Record
from topologies.parsing.values import (
    DELAY,
    MEMORY,
    NAME,
    NUMBER,
    RATE,
    TIME,
    WHOLE,
    Choice,
    Flag,
    Kind,
    Quantity,
    folded,
)

FLOW_FORMATS = ("matrix", "flow-table", "bari-requests")
DELAY_SOURCES = ("auto", "file", "coordinates", "tiers")
_BETWEEN_NFS = re.compile(r"\s*(?:[-=]*>|[,;|\u2192\n])\s*")


def check_version(document: Any, newest: int = NEWEST_VERSION) -> None:
    """Comes before all else, as a later version's keys would only look like slips."""
    if not isinstance(document, dict):
        raise FormatError(f"must be a mapping of keys to values, not {shown(document)}")
    try:
        version = WHOLE.read(1 if document.get("version") is None else document["version"])
    except FormatError as error:
        raise error.within("version") from None
    if version > newest:
        raise FormatError(f"is {shown(version)}, and this release reads up to {newest}; upgrade cluspr", "version")
    if version < 1:
        raise FormatError("must be 1 or more", "version")


class _Chain(Kind):
    """A list of names, or text such as `nat > ids`."""

    names = ListOf(NAME, limits.CHAIN_LENGTH, "NFs in a chain")

    def read(self, value: Any) -> tuple[str, ...]:
        if isinstance(value, str):
            limits.check_count(len(value), 10 * limits.NAME_LENGTH, "characters in a chain")
            parts = _BETWEEN_NFS.split(" ".join(value.replace("\n", ",").split()).strip("[]() "))
            value = [name for part in parts if (name := part.strip("'\" ")) not in ("", "-")]
        return tuple(self.names.read(value))

    def schema(self) -> dict[str, Any]:
        return {"anyOf": [self.names.schema(), {"type": "string"}]}


class _Range(Kind):
    """`[low, high]`, or one value for both."""

    def __init__(self, end: Kind) -> None:
        self.end = end

    def read(self, value: Any) -> tuple[Any, Any]:
        if not isinstance(value, list):
            value = [value, value]
        if len(value) != 2:
            raise FormatError("must be one value, or a list of the lowest and the highest")
        return self.end.read(value[0]), self.end.read(value[1])

    def schema(self) -> dict[str, Any]:
        return {
            "anyOf": [self.end.schema(), {"type": "array", "items": self.end.schema(), "minItems": 2, "maxItems": 2}]
        }


class _Shorthand(Kind):
    """A record that may be written as just its first values: a node as its name, a link as `[a, b, delay]`."""

    def __init__(self, record: Record, short: Kind) -> None:
        self.record, self.short = record, short

    def read(self, value: Any) -> dict[str, Any]:
        if isinstance(value, dict):
            return self.record.read(value)
        values = self.short.read(value)
        return self.record.read(
            dict(zip(self.record.fields, values if isinstance(values, list) else [values], strict=False))
        )

    def schema(self) -> dict[str, Any]:
        return {"anyOf": [self.record.schema(), self.short.schema()]}


class _DelaySource(Kind):
    def read(self, value: Any) -> str | float:
        if not isinstance(value, str) or re.match(r"\s*[-+.\d]", value):
            return DELAY.read(value)
        if folded(value) not in DELAY_SOURCES:
            raise FormatError(unknown("source of delays", value, DELAY_SOURCES))
        return folded(value)

    def schema(self) -> dict[str, Any]:
        return {"anyOf": [{"enum": list(DELAY_SOURCES)}, DELAY.schema()]}


class _Path(Kind):
    def read(self, value: Any) -> str:
        if not isinstance(value, str) or not value.strip():
            raise FormatError(f"must be a name or a path, not {shown(value)}")
        return value.strip()


class _Traffic(_Path):
    """A kind of traffic, or the path of a capture."""

    def read(self, value: Any) -> str:
        text = super().read(value)
        traffic = text if is_capture(text) else {"udp": "constant"}.get(folded(text), folded(text))
        if fault := next(traffic_faults(traffic, None), None):
            raise FormatError(fault)
        return traffic


class _Nodes(Kind):
    """A list, or the path of a table."""

    listed = ListOf(_Shorthand(NODE, NAME), limits.NODES, "nodes")

    def read(self, value: Any) -> str | list[dict[str, Any]]:
        return PATH.read(value) if isinstance(value, str) else self.listed.read(value)

    def schema(self) -> dict[str, Any]:
        return {"anyOf": [self.listed.schema(), PATH.schema()]}


class _Total(Quantity):
    """A rate, or the word "fit"."""

    def read(self, value: Any, unit: str = "", decimal_marks: str = ".") -> Any:
        return "fit" if isinstance(value, str) and folded(value) == "fit" else super().read(value, unit, decimal_marks)

    def schema(self) -> dict[str, Any]:
        return {"anyOf": [{"const": "fit"}, super().schema()]}


PATH = _Path({"type": "string", "minLength": 1})

NODE_ROW = Record(*(NODE.fields | {"id": replace(NODE.fields["id"], aliases="node name node_id node_name")}).values())

NF_TYPE = Record(
    Field("name", NAME, "The name that chains use.", "nf type"),
    Field("cores", NUMBER, "Cores that one instance takes.", "cpu cpus"),
    Field("memory_gb", MEMORY, "Memory that one instance takes, in GB unless a unit is given.", "ram"),
    Field("rate_mbps", RATE, "What one instance can serve, in Mbit/s unless a unit is given.", "capacity throughput"),
    Field("delay_ms", DELAY, "Processing delay, in ms unless a unit is given.", "processing_delay latency"),
    Field(
        "cores_per_mbps",
        NUMBER,
        "Cores that an instance takes on top, for each Mbit/s of its load.",
        "cores_per_mbit_s cores_mbps cores_mbit_s cpu_per_mbps cpu_per_mbit_s",
    ),
    Field("needs", AMOUNTS, "Named resources that one instance takes, such as {gpu: 1}."),
    required=["name"],
)
NF_SETTINGS = NF_TYPE.only(*list(NF_TYPE.fields)[1:])
NF_TYPE_LIST = ListOf(_Shorthand(NF_TYPE, NAME), limits.NF_TYPES, "NF types")

FLOW = Record(
    Field("id", NAME, "Unique. By default f0, f1 and so on, by position.", "flow flow_id name flow_name"),
    Field("src", NAME, "The node where the flow enters.", "source from ingress origin src_node source_node"),
    Field("dst", NAME, "The node where it leaves.", "destination dest to target egress dst_node destination_node"),
    Field("chain", _Chain(), "NF types, in order.", "nfs vnfs sfc service_chain nf_chain functions"),
    Field("rate_mbps", RATE, "In Mbit/s unless a unit is given.", "bandwidth bw demand"),
    Field(
        "max_delay_ms",
        replace(DELAY, unbounded=True),
        "The delay bound, in ms unless a unit is given. None by default.",
        "delay latency max_latency delay_bound delay_budget deadline",
    ),
    Field("arrival_s", TIME, "Online only. In s unless a unit is given.", "arrival_time start start_time"),
    Field("duration_s", TIME, "Online only. In s unless a unit is given.", "lifetime holding_time"),
    Field(
        "traffic",
        _Traffic({"anyOf": [{"enum": list(TRAFFIC_KINDS)}, {"type": "string", "pattern": r"\.(pcap|pcapng|cap)$"}]}),
        "What the testbed sends: constant by default, or a capture file to replay.",
        lenient=True,
    ),
    Field("response_bytes", WHOLE, "With http traffic, the size of each response.", lenient=True),
    Field("strict", Flag(), "Whether it is rejected rather than served late.", lenient=True),
)
FLOW_LIST = ListOf(FLOW, limits.FLOWS, "flows")

_ENDS = ListOf(NAME, limits.NODES, "nodes")
GENERATED_FLOWS = Record(
    Field("generate", WHOLE, "How many flows to draw."),
    Field("seed", WHOLE, "The same seed gives the same flows."),
    Field("chain_length", _Range(WHOLE), "NFs in a chain."),
    Field("mean_rate_mbps", RATE, "The mean of the log-normal rates."),
    Field("rate_sigma", NUMBER, "Their spread."),
    Field("delay_factor", _Range(NUMBER), "The delay bound over the shortest path's delay."),
    Field("sources", _ENDS, "Nodes where flows may enter."),
    Field("destinations", _ENDS, "Nodes where flows may leave."),
    Field("online", Flag(), "Whether flows arrive and leave."),
    Field("arrivals_per_s", NUMBER, "Online: the rate of arrivals."),
    Field("mean_duration_s", TIME, "Online: the mean duration."),
    *(FLOW.fields[name] for name in ("chain", "traffic", "response_bytes", "strict")),
    required=["generate"],
)
FLOW_FILE = Record(
    Field("file", PATH, "Flows, demands, or a folder of timed demands. By default the network's own demands."),
    Field("format", Choice("format", *FLOW_FORMATS), "The file's format, where it is in doubt."),
    Field("batch_s", TIME, "Keep only the flows that arrive at this time, as an offline scenario."),
    replace(FLOW.fields["chain"], about="One chain for every flow."),
    Field("total_mbps", _Total(**vars(RATE)), "Scale the rates to this sum, or to what the network can serve."),
    Field("seed", WHOLE, "For the chains and delay bounds of demands."),
    GENERATED_FLOWS.fields["chain_length"],
    GENERATED_FLOWS.fields["delay_factor"],
    Field("interval_s", replace(TIME, positive=True), "The time between the files of a folder."),
)

EVENT = Record(
    Field("at_s", TIME, "When, after traffic starts. In s unless a unit is given.", "time"),
    Field("action", Choice("action", *ACTIONS), "What happens."),
    Field("link", ListOf(NAME, 2, "ends of a link"), "The link, as its two ends."),
    Field("node", NAME, "The node whose switch or NFs it befalls.", "switch"),
    Field("instance", NAME, "An instance's id, or an NF type for its busiest instance."),
    LINK.fields["delay_ms"],
    LINK.fields["capacity_mbps"],
    Field("loss_percent", Quantity("percent", {"percent": 1, "%": 1}, "%"), "The share of packets that it loses."),
    Field("jitter_ms", DELAY, "How much its delay varies."),
    Field("silent", Flag(), "For cut-link and disconnect-controller: all that is sent vanishes, with no sign."),
    Field("one_way", Flag(), "For set-link: change only the direction from the first end to the second."),
    required=["at_s", "action"],
)
PRICES = Record(
    Field("core_price", NUMBER, "Of one core in use, for an hour.", "core"),
    Field("hop_price", NUMBER, "Of one Mbit/s over one link, for an hour.", "hop"),
    Field("server_price", NUMBER, "Of a node that runs any instance, for an hour.", "server"),
    required=["core_price", "hop_price"],
)

_RESOURCES = NODE.only("cores", "memory_gb", "resources")
DEFAULTS = Record(
    Field("node", _RESOURCES, "Edge and core nodes.", "nodes"),
    *(Field(role, _RESOURCES, f"{role.title()} nodes.") for role in ("access", "edge", "core")),
    Field("link", LINK.only("delay_ms", "capacity_mbps"), "Links.", "links"),
    Field("nf_type", NF_SETTINGS, "NF types.", "nf nf_types"),
    Field("flow", FLOW.only(*list(FLOW.fields)[1:]), "Flows, whether listed or in a file.", "flows"),
)

_NF_TYPES_SCHEMA = [
    NF_TYPE_LIST.schema(),
    {"type": "object", "additionalProperties": {"anyOf": [NF_SETTINGS.schema(), {"type": "null"}]}},
    PATH.schema(),
]
_FLOWS_SCHEMA = [kind.schema() for kind in (FLOW_LIST, PATH, WHOLE, GENERATED_FLOWS, FLOW_FILE)]

SCENARIO = Record(
    Field("version", Kind({"enum": list(range(1, NEWEST_VERSION + 1))}), "The format's version."),
    Field("$schema", Kind({"type": "string"}), "For editors."),
    Field("description", Kind({"type": "string"}), "For people.", "name title comment"),
    Field("network", PATH, "A network's name, or its file, relative to this one.", "topology"),
    Field("format", Choice("format", *NETWORK_FORMATS, "scenario"), "That file's format, where it is in doubt."),
    Field("nodes", _Nodes(), "The nodes, or changes to the network's: a list, or a table's file."),
    Field(
        "links",
        ListOf(_Shorthand(LINK, ListOf(Kind(), 4, "values for [a, b, delay, capacity]")), limits.LINKS, "links"),
        "The links, or changes to the network's.",
    ),
    Field("delays", _DelaySource(), "Where link delays come from, or one delay for every link."),
    Field("capacities", Kind(RATE.schema()), "One capacity for every link."),
    Field("shared", Flag(), "Whether every link has one capacity for both directions together."),
    Field("roles", Choice("choice of roles", "auto", "tiers", "flat"), "Where roles come from."),
    Field("defaults", DEFAULTS, "Values for whatever states none of its own."),
    Field("nf_types", Kind({"anyOf": _NF_TYPES_SCHEMA}), "A list, a file, or changes to the paper's types by name."),
    Field("flows", Kind({"anyOf": _FLOWS_SCHEMA}), "A list, a file, or how many to generate."),
    Field("events", ListOf(EVENT, limits.EVENTS, "events"), "What the testbed does to the network, and when."),
    Field("prices", PRICES, "For the cost of a plan."),
)


def scenario_schema() -> dict[str, Any]:
    """The JSON Schema of a scenario, in its usual spelling. The reader accepts more spellings, and checks more."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"cluspr scenario, version {NEWEST_VERSION}",
        **SCENARIO.schema(),
        "anyOf": [{"required": [key]} for key in ("network", "links", "nodes")],
    }
