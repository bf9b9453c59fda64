"""Which kind of input a file is: a scenario, a network, or flows that were given in a network's place."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from cluspr.formats.fields import FLOW, FLOW_FORMATS, SCENARIO
from cluspr.formats.scenario import bari
from topologies.errors import FormatError
from topologies.fields import UnknownFormatError
from topologies.parsing.documents import is_json
from topologies.parsing.source import Source
from topologies.parsing.tables import find_header
from topologies.topology import Topology

_YAML_KEY = re.compile(r"^[ \t]*[\"']?(network|topology|nodes|links|flows|version)[\"']?[ \t]*:", re.I | re.M)
_YAML_LINE = re.compile(r"[-\[\]{}]|[\"']?[\w$ ]+[\"']?\s*:")


def split_formats(formats: str | None) -> tuple[str | None, str | None]:
    """`--format` as the network's format and that of the flows. Their names tell them apart."""
    names = [name.strip().lower() for name in (formats or "").split(",") if name.strip()]
    of_flows, of_network = ([name for name in names if (name in FLOW_FORMATS) == wanted] for wanted in (True, False))
    if of_flows[1:] or of_network[1:]:
        raise FormatError("takes one format for the network and one for the flows", "format")
    return next(iter(of_network), None), next(iter(of_flows), None)


def _holds_flows(source: Source) -> bool:
    header = None if is_json(source) else find_header(source, FLOW)
    return bool(header and {"src", "dst", "chain"} <= header.fields)


def holds_links(sheet: Source) -> bool:
    from topologies.readers.recognition import network_format

    return bool(network_format(sheet)) and not _holds_flows(sheet)


def network_in(source: Source, format: str | None) -> Topology:
    """Recognises the files that come with a network. A table of flows would otherwise pass for one of links."""
    from topologies.readers.recognition import read_network

    with source.blamed():
        if format == "scenario":
            raise FormatError("a scenario's network cannot be another scenario")
        if not format and _holds_flows(source):
            raise FormatError("holds flows, not a network; name a network, and give this file as --flows")
        try:
            return read_network(replace(source, format=format))
        except UnknownFormatError:
            if bari.is_bari_table(source):
                raise FormatError(
                    "looks like Bari et al.'s requests or middleboxes; name their topology, "
                    "and give this file as --flows or --nf-types"
                ) from None
            raise


def network_in_document(document: Any, source: Source) -> Topology | None:
    """The network of JSON that is no scenario. Most scenarios have flows, and are spared loading these readers."""
    if not isinstance(document, dict) or "flows" in document:
        return None
    from topologies.readers import mininet, node_link

    if mininet.is_miniedit(document):
        return mininet.from_miniedit(document, source)
    return node_link.from_node_link(document, source) if node_link.is_node_link(document) else None


def is_document(source: Source) -> bool:
    suffix = Path(source.name).suffix.lower()
    if suffix in (".json", ".yaml", ".yml") or is_json(source):
        return True
    # A table's title, or a note in XML, may read "Network: ..." too.
    if suffix in (".csv", ".tsv", ".xlsx", ".graphml", ".xml") or not _YAML_KEY.search(source.text, 0, 20_000):
        return False
    lines = [line for line in source.head().text.split("\n") if line.strip() and not line.startswith("#")]
    return 2 * sum(bool(line[0].isspace() or _YAML_LINE.match(line)) for line in lines) > len(lines)


def is_scenario(document: Any) -> bool:
    """Whether some key is, or nearly is, one that only a scenario has. A plan passes too, to be named as one."""
    if not isinstance(document, dict):
        return False
    for key, value in document.items():
        match = SCENARIO.match(key)
        name = match[0].name if match else SCENARIO.near_miss(key, ())
        # Other tools nest a whole description under "network" or "topology".
        if name in ("nodes", "links", "flows", "nf_types") or (name == "network" and not isinstance(value, dict)):
            return True
    return False
