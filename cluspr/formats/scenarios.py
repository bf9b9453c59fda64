"""Scenarios. The spelled-out form is the short form with nothing left to fill in, so one reader serves both."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cluspr.formats.bari import is_bari_table
from cluspr.formats.fields import FLOW, FLOW_FILE, GENERATED_FLOWS, SCENARIO, check_version
from cluspr.formats.flows import FlowReader, one_batch
from cluspr.formats.networks import complete, listed_topology
from cluspr.formats.nf_types import changed_types, listed_types, types_from_file
from cluspr.model import Flow, NFType, Scenario
from topologies import limits
from topologies.errors import FormatError, inside, nearest, shown
from topologies.named import BUNDLED, nearest_name, read_named
from topologies.parsing.documents import document_of, is_json
from topologies.parsing.source import Source, read_source
from topologies.parsing.tables import find_header
from topologies.topology import Topology

_YAML_KEY = re.compile(r"^[ \t]*[\"']?(network|topology|nodes|links|flows|version)[\"']?[ \t]*:", re.I | re.M)


@dataclass
class Loader:
    """Reads one scenario. `overrides` replace its keys, and their paths start from the working directory."""

    overrides: Mapping[str, Any] = field(default_factory=dict)
    with_flows: bool = True
    notes: list[str] = field(default_factory=list)
    # Where the scenario's own paths start. None forbids files, names and generated flows.
    folder: Path | None = None
    format: str = "scenario"

    def load(self, given: Any) -> Scenario:
        """`given` is a scenario's file, or a network's file, name or networkx graph."""
        with Source("").blamed():
            self.overrides = SCENARIO.read(self.overrides)
        self.folder = Path()
        if not isinstance(given, str | os.PathLike):
            from topologies.readers.attributes import read_graph

            return self._of_network(read_graph(given, Source("graph", notes=self.notes)))
        found = self._open_network(os.fspath(given))
        if isinstance(found, Topology):
            return self._of_network(found)
        if not _is_document(found):
            return self._of_network(_network_in(found))
        with found.blamed():  # Spares parsing tens of megabytes only to refuse them.
            limits.check_count(found.text.count('"chain":'), limits.FLOWS, "flows")
        with document_of(found) as document:
            if _is_node_link(document):
                from topologies.readers.node_link import from_node_link

                return self._of_network(from_node_link(document, found))
            self.folder = Path(found.name).parent if os.path.isfile(found.name) else Path()
            return self.from_document(document, found)

    def from_document(self, document: Any, source: Source) -> Scenario:
        check_version(document)
        if "instances" in document and "network" not in document and "nodes" not in document:
            raise FormatError("is a plan, where a scenario is needed")
        stated = SCENARIO.read(document) | dict(self.overrides)
        if "network" not in stated:
            return self._scenario(listed_topology(source, stated), stated, source)
        with inside("network"):
            found = self._open_network(stated["network"])
            if isinstance(found, Source) and not is_json(found) and _is_document(found):
                raise FormatError(f"{found.name} is a scenario; write its network out with `cluspr topology --json`")
        return self._scenario(found if isinstance(found, Topology) else _network_in(found), stated, source)

    def _of_network(self, topology: Topology) -> Scenario:
        source = Source(topology.name, notes=self.notes)
        with source.blamed():
            return self._scenario(topology, self.overrides, source)

    def _scenario(self, topology: Topology, stated: Mapping[str, Any], source: Source) -> Scenario:
        self.format = topology.format
        # What is filled in for a bundled network is its definition, and no assumption.
        about = Source(topology.name, notes=[] if topology.format == BUNDLED else self.notes)
        defaults = stated.get("defaults", {})
        nodes, links = complete(topology, stated, about.note)
        network = Scenario(
            nodes, links, self._nf_types(stated.get("nf_types", {}), defaults.get("nf_type", {}), source)
        )
        if not self.with_flows:
            return network
        if "flows" not in stated:
            if self.folder is not None:
                source.note("has no flows")
            return network
        reader = FlowReader(network, defaults.get("flow", {}), topology.dropped)
        with inside("flows"):
            return replace(network, flows=self._flows(stated["flows"], reader, source))

    def _nf_types(self, stated: Any, defaults: Mapping[str, Any], source: Source) -> tuple[NFType, ...]:
        if isinstance(stated, str):
            with inside("nf_types"):
                file = self._open(stated, "nf_types")
            return types_from_file(file, defaults)
        return changed_types(stated, defaults, source) if isinstance(stated, dict) else listed_types(stated, defaults)

    def _flows(self, stated: Any, reader: FlowReader, source: Source) -> tuple[Flow, ...]:
        if isinstance(stated, list | tuple) or self.folder is None:
            return reader.from_list(stated)
        if not isinstance(stated, dict):
            is_count = not isinstance(stated, str) or re.fullmatch(r"\s*-?\d+\s*", stated)
            stated = {"generate" if is_count else "file": stated}
        if any(FLOW_FILE.match(key) for key in stated):
            settings = FLOW_FILE.read(stated)
            flows = reader.from_file(self._open(settings["file"], "flows"))
            return one_batch(flows, settings["batch_s"]) if "batch_s" in settings else flows
        if reader.defaults:
            source.note("defaults.flow does not apply to generated flows")
        return reader.generated(GENERATED_FLOWS.read(stated))

    def _path(self, written: str, key: str) -> Path:
        if self.folder is None:
            raise FormatError("must be spelled out here: files and named networks cannot be used")
        folder = Path() if key in self.overrides else self.folder
        path = folder / os.path.expanduser(written.replace("\0", "\\0"))
        from_windows = folder / written.replace("\\", "/")
        return from_windows if not os.path.exists(path) and os.path.exists(from_windows) else path

    def _open(self, written: str, key: str) -> Source:
        path = self._path(written, key)
        if not os.path.exists(path):
            raise FormatError(f"there is no file {str(path)[-300:]!r}{_suggestion(_nearest_file(path))}")
        return read_source(path, self.notes)

    def _open_network(self, written: str) -> Topology | Source:
        """A file comes before a network of the same name."""
        path = self._path(written, "network")
        if os.path.exists(path) and not os.path.isdir(path):
            return read_source(path, self.notes)
        if named := read_named(written, self.notes):
            return named
        if os.path.isdir(path):
            raise FormatError(f"{shown(written)} is a folder; give a file or a network's name")
        meant = _nearest_file(path) or nearest_name(written)
        raise FormatError(f"there is no file or network {written[-300:]!r}{_suggestion(meant)}")


def _network_in(source: Source) -> Topology:
    """Recognises the files that come with a network. A table of flows would otherwise pass for one of links."""
    from topologies.readers.recognition import read_network

    with source.blamed():
        header = None if is_json(source) else find_header(source, FLOW)
        if header and {"src", "dst", "chain"} <= header.fields:
            raise FormatError("holds flows, not a network; name a network, and give this file as --flows")
        try:
            return read_network(source)
        except FormatError as error:
            if "no known network format" in error.cause and is_bari_table(source):
                raise FormatError(
                    "looks like Bari et al.'s requests or middleboxes; name their topology, "
                    "and give this file as --flows or --nf-types"
                ) from None
            raise


def _is_document(source: Source) -> bool:
    suffix = Path(source.name).suffix.lower()
    if suffix in (".json", ".yaml", ".yml") or is_json(source):
        return True
    # A table's title, or a note in XML, may read "Network: ..." too.
    return suffix not in (".csv", ".tsv", ".xlsx", ".graphml", ".xml") and bool(
        _YAML_KEY.search(source.text, 0, 20_000)
    )


def _is_node_link(document: Any) -> bool:
    if not isinstance(document, dict) or document.keys() & {"flows", "nf_types", "network", "defaults"}:
        return False
    links = document.get("links")
    first = links[0] if isinstance(links, list) and links else None
    return bool(document.keys() & {"directed", "multigraph", "edges"}) or (
        isinstance(first, dict) and "source" in first
    )


def _nearest_file(path: Path) -> str | None:
    try:
        match = nearest(path.name, os.listdir(path.parent)[:2000], cutoff=0.8)
    except (OSError, ValueError):
        return None
    return str(path.parent / match) if match else None


def _suggestion(meant: str | None) -> str:
    return f"; did you mean {meant!r}?" if meant else ""
