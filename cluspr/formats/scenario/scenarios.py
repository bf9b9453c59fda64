"""Scenarios. The spelled-out form is the short form with nothing left to fill in, so one reader serves both."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cluspr.formats.fields import FLOW_FILE, GENERATED_FLOWS, NF_TYPE, NODE_ROW, SCENARIO, check_version
from cluspr.formats.file_kinds import holds_links, is_document, is_scenario, network_in, network_in_document
from cluspr.formats.scenario import bari, demands
from cluspr.formats.scenario.events import listed_events
from cluspr.formats.scenario.flows import FlowReader, one_batch
from cluspr.formats.scenario.networks import complete, listed_topology, nodes_from_file
from cluspr.formats.scenario.nf_types import changed_types, listed_types, types_from_file
from cluspr.formats.scenario.paths import Paths
from cluspr.model import Flow, NFType, Prices, Scenario
from cluspr.validation import unmet_need
from topologies import limits
from topologies.errors import FormatError, inside
from topologies.fields import unknown_network
from topologies.named import BUNDLED, read_named
from topologies.parsing.documents import document_of, is_json
from topologies.parsing.source import Source, read_source
from topologies.parsing.tables import find_header
from topologies.topology import Demands, Topology


@dataclass
class Loader:
    """Reads one scenario.

    `overrides` replace its keys, and `flow_overrides` those under `flows`. Their paths start from the working
    directory. `seed` is for generated flows and demands whose scenario states none.
    """

    overrides: Mapping[str, Any] = field(default_factory=dict)
    flow_overrides: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    with_flows: bool = True
    notes: list[str] = field(default_factory=list)
    # Where the scenario's own paths start. None forbids files, names and generated flows.
    folder: Path | None = None
    format: str = "scenario"

    def load(self, given: Any) -> Scenario:
        """`given` is a scenario's file, or a network's file, name, networkx graph or Mininet Topo."""
        with Source("").blamed():
            self.overrides = SCENARIO.read(self.overrides)
            self.flow_overrides = FLOW_FILE.read(self.flow_overrides)
        self.folder, format = Path(), self.overrides.get("format")
        if not isinstance(given, str | os.PathLike):
            from topologies.readers import attributes, mininet

            if mininet.is_topo(given):
                return self._of_network(mininet.read_topo(given, Source("Topo", notes=self.notes)))
            return self._of_network(attributes.read_graph(given, Source("graph", notes=self.notes)))
        found = self._open_network(os.fspath(given), Paths(self.folder))
        if isinstance(found, Topology):
            return self._of_network(found)
        # With a scenario, the option is about the network's file that it names.
        is_yaml = found.name.lower().endswith((".yaml", ".yml"))
        if format != "scenario" and ((format and not is_yaml) or not is_document(found)):
            return self._of_network(network_in(found, format))
        with found.blamed():  # Spares parsing tens of megabytes only to refuse them.
            limits.check_count(found.text.count('"chain":'), limits.FLOWS, "flows")
        with document_of(found) as document:
            if format == "scenario":
                self.overrides = {key: value for key, value in self.overrides.items() if key != "format"}
            elif topology := network_in_document(document, found):
                return self._of_network(topology)
            elif not is_scenario(document):
                raise unknown_network()
            self.folder = Path(found.name).parent if os.path.isfile(found.name) else Path()
            return self.from_document(document, found)

    def from_document(self, document: Any, source: Source) -> Scenario:
        check_version(document)
        if "instances" in document and "network" not in document and "nodes" not in document:
            raise FormatError("is a plan, where a scenario is needed")
        stated = SCENARIO.read(document) | dict(self.overrides)
        if isinstance(stated.get("nodes"), str):
            with inside("nodes"):
                path = self._paths("nodes").existing(stated["nodes"])
            stated["nodes"] = nodes_from_file(self._read(path, lambda sheet: find_header(sheet, NODE_ROW)))
        if "network" not in stated:
            return self._scenario(listed_topology(source, stated), stated, source)
        with inside("network"):
            found = self._open_network(stated["network"], self._paths("network"))
            if isinstance(found, Source) and "format" not in stated and not is_json(found) and is_document(found):
                with document_of(found) as other:
                    if not is_scenario(other):
                        raise unknown_network()
                raise FormatError(f"{found.name} is a scenario; write its network out with `cluspr topology --json`")
        topology = found if isinstance(found, Topology) else network_in(found, stated.get("format"))
        return self._scenario(topology, stated, source)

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
        nf_types = self._nf_types(stated.get("nf_types", {}), defaults.get("nf_type", {}), source)
        if fault := unmet_need(nf_types, nodes):
            raise FormatError(fault)
        prices = Prices(**stated["prices"]) if "prices" in stated else bari.prices_for(topology, about)
        network = Scenario(nodes, links, nf_types, prices=prices)
        if not self.with_flows:
            if topology.demands:
                about.note("it holds demands too, which plan takes as its flows")
            return network
        network = replace(network, events=listed_events(stated.get("events", ()), network, topology.dropped))
        if "flows" not in stated and not topology.demands:
            if self.folder is not None:
                source.note("has no flows; --flows gives a file of them, or a number to generate")
            return network
        with inside(*["flows"] * ("flows" in stated)):
            flows = self._flows(stated.get("flows", {}), network, topology, defaults.get("flow", {}), source)
        if flows and not any(flow.chain for flow in flows):
            source.note("no flow has an NF, so nothing will be placed; --chain gives them all one")
        return replace(network, flows=flows)

    def _nf_types(self, stated: Any, defaults: Mapping[str, Any], source: Source) -> tuple[NFType, ...]:
        if isinstance(stated, str):
            with inside("nf_types"):
                path = self._paths("nf_types").existing(stated)
            return types_from_file(self._read(path, lambda sheet: find_header(sheet, NF_TYPE)), defaults)
        return changed_types(stated, defaults, source) if isinstance(stated, dict) else listed_types(stated, defaults)

    def _flows(
        self, stated: Any, network: Scenario, topology: Topology, defaults: Mapping[str, Any], source: Source
    ) -> tuple[Flow, ...]:
        listed = isinstance(stated, list | tuple) or self.folder is None
        settings = ({} if listed else _flow_settings(stated)) | dict(self.flow_overrides)
        reader = FlowReader(network, topology, defaults, settings.get("chain"), self.folder)
        series: list[tuple[float, Demands]] = []
        about = source
        if listed:
            flows = reader.from_list(stated)
        elif "generate" in settings:
            if defaults:
                source.note("defaults.flow does not apply to generated flows")
            flows = self._generated(settings, reader)
            if settings.get("total_mbps") == "fit" and self.seed and "seed" not in settings:
                # Every seed offers the load that fits seed 0's flows, so that seeds can be compared.
                first = self._generated(settings | {"seed": 0}, reader)
                settings["total_mbps"] = demands.fitting_mbps(first, network) if first else None
        elif "file" in settings:
            about, flows, series = self._from_file(settings, reader)
        elif topology.demands:
            about, series = Source(topology.name, notes=self.notes), [(0, topology.demands())]
        else:
            raise FormatError("needs `file` or `generate`, as the network has no demands of its own")
        if topology.demands and (listed or settings.keys() & {"file", "generate"}):
            Source(topology.name, notes=self.notes).note("its own demands are ignored, as other flows are given")
        if series:
            flows = demands.as_flows(series, reader, {"seed": self.seed, **settings}, about)
        elif "generate" not in settings:
            for_demands = settings.keys() & {"seed", "chain_length", "delay_factor", "interval_s"}
            about.pass_over("demand setting", sorted(for_demands))
        if (series or "generate" in settings) and self.seed not in (0, settings.get("seed", self.seed)):
            source.note(f"its flows keep their own seed, {settings['seed']}; remove it for --seed to draw others")
        if "batch_s" in settings:
            flows = one_batch(flows, settings["batch_s"])
        total = settings.get("total_mbps")
        if total is None and series and series[0][1].unitless and demands.too_many_parts(flows, network):
            about.note("taken as Mbit/s, the demands would make too many flows; --total sets their sum")
            total = "fit"
        if total is not None:
            flows = demands.scaled(flows, total, network, about)
        return demands.split(flows, network, about) if series else flows

    def _generated(self, settings: Mapping[str, Any], reader: FlowReader) -> tuple[Flow, ...]:
        drawing = {"seed": self.seed} | {key: settings[key] for key in settings.keys() & GENERATED_FLOWS.fields}
        if self.seed and "seed" not in settings and "chain" in self.flow_overrides:
            # Stored runs were drawn so: --chain leaves the ends and rates of a --seed as they are.
            chain = reader.chain(drawing.pop("chain"), "chain")
            return reader.with_chain(reader.generated(drawing), chain)
        return reader.generated(drawing)

    def _from_file(
        self, settings: Mapping[str, Any], reader: FlowReader
    ) -> tuple[Source, tuple[Flow, ...], list[tuple[float, Demands]]]:
        """What notes are about, and then flows or else timed demands."""
        from topologies.readers.matrix import is_named_matrix
        from topologies.readers.recognition import read_demands
        from topologies.readers.series import read_series

        paths, format = self._paths("flows"), settings.get("format")
        if not os.path.exists(paths.of(settings["file"])) and (named := read_named(settings["file"], [])):
            about = Source(named.name, notes=self.notes)
            if not named.demands:
                raise FormatError(f"the network {named.name} has no demands")
            return about, (), [(0, named.demands())]

        def opened(path: Path, notes: list[str]) -> Source:
            file = read_source(path, notes, wanted=lambda sheet: reader.fits(sheet) or is_named_matrix(sheet))
            return replace(file, format=format)

        path = paths.existing(settings["file"])
        if path.is_dir():
            with (about := Source(str(path), notes=self.notes)).blamed():
                return about, (), read_series(path, opened, settings.get("interval_s"), about)
        file = opened(path, self.notes)
        if format in (None, "matrix") and (found := read_demands(file)):
            if found.time and not found.entries:
                with file.blamed():
                    raise FormatError("holds no demands")
            return file, (), [(0, found)]
        return file, reader.from_file(file), []

    def _paths(self, key: str) -> Paths:
        if self.folder is None:
            raise FormatError("must be spelled out here: files and named networks cannot be used")
        return Paths(Path() if key in self.overrides else self.folder)

    def _read(self, path: Path, wanted: Callable[[Source], object]) -> Source:
        return read_source(path, self.notes, wanted=wanted)

    def _open_network(self, written: str, paths: Paths) -> Topology | Source:
        """A file comes before a network of the same name."""
        if os.path.exists(path := paths.of(written)) and not os.path.isdir(path):
            return self._read(path, holds_links)
        if named := read_named(written, self.notes):
            return named
        raise paths.no_network(written)


def _flow_settings(stated: Any) -> dict[str, Any]:
    if not isinstance(stated, dict):
        is_count = not isinstance(stated, str) or re.fullmatch(r"\s*-?\d+\s*", stated)
        stated = {"generate" if is_count else "file": stated}
    names = [match and match[0].name for match in map(FLOW_FILE.match, stated)]
    return (FLOW_FILE if all(names) or "file" in names else GENERATED_FLOWS).read(stated)
