"""Flows, from a list, a table or the generator, checked against their network."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from cluspr.errors import InputError
from cluspr.formats.fields import FLOW, FLOW_LIST
from cluspr.formats.scenario import bari
from cluspr.formats.scenario.names import Names
from cluspr.formats.scenario.paths import Paths
from cluspr.model import Flow, Scenario, chain_delay_ms
from cluspr.traffic import is_capture
from cluspr.validation import flow_fault
from topologies import limits
from topologies.errors import FormatError, counted
from topologies.parsing.documents import document_of, is_json
from topologies.parsing.source import Source
from topologies.parsing.tables import find_header, read_table
from topologies.topology import Topology, components

_REQUIRED = ("src", "dst", "chain", "rate_mbps")


class FlowReader:
    """`chain` replaces every flow's own. `folder` is where captures' paths start, and None forbids captures."""

    def __init__(
        self,
        network: Scenario,
        topology: Topology,
        defaults: Mapping[str, Any],
        chain: tuple[str, ...] | None,
        folder: Path | None,
    ) -> None:
        self.network, self.folder = network, folder
        self.listed = topology.listed or tuple(node.id for node in network.nodes)
        self.nodes = Names("node", (node.id for node in network.nodes), topology.dropped)
        self.nf_types = Names("NF", (nf_type.name for nf_type in network.nf_types))
        parts = components(self.nodes.exact, ((link.a, link.b) for link in network.links))
        self._part = {node: number for number, part in enumerate(parts) for node in part}
        self._chains: dict[tuple[str, ...], tuple[str, ...]] = {}
        for end in defaults.keys() & {"src", "dst"}:
            self.nodes.find(defaults[end], "defaults", "flow", end)
        self.chain(defaults.get("chain", ()), "defaults", "flow", "chain")
        self._forced = {} if chain is None else {"chain": self.chain(chain, "chain")}
        self.defaults = self._with_capture(dict(defaults), folder) | self._forced

    def from_list(self, listed: Any, folder: Path | None = None) -> tuple[Flow, ...]:
        return self._flows(enumerate(FLOW_LIST.read(listed)), folder or self.folder, by_line=False)

    def fits(self, sheet: Source) -> bool:
        header = find_header(sheet, FLOW)
        return set(_REQUIRED) <= header.fields | self.defaults.keys() if header else bari.is_bari_table(sheet)

    def from_file(self, source: Source) -> tuple[Flow, ...]:
        folder = Path(source.name).parent
        if not source.format and (is_json(source) or source.name.lower().endswith((".yaml", ".yml"))):
            with document_of(source) as document:
                return self.from_list(document, folder)
        with source.blamed():
            if source.format != "bari-requests" and (header := find_header(source, FLOW)):
                required = [name for name in _REQUIRED if name not in self.defaults]
                try:
                    rows = list(read_table(source, header, FLOW, required, limits.FLOWS, "flows"))
                except FormatError as error:
                    error.cause += "; --chain gives all flows one" if "no column 'chain'" in error.cause else ""
                    raise
                no_chain = {} if "chain" in self.defaults else {"chain": ()}
                return self._flows(((line, no_chain | row) for line, row in rows), folder, by_line=True)
            if source.format != "flow-table" and (requests := bari.read_requests(source)):
                return self._flows(requests, folder, by_line=True)
            raise FormatError(
                "has no header such as src,dst,chain,rate_mbps, and is in no other known format of flows: a list in "
                "JSON or YAML, a matrix with node names in its first row and column, SNDlib's or REPETITA's "
                "demands, or Bari et al.'s requests. For a matrix without names, give --format matrix"
            )

    def generated(self, settings: Mapping[str, Any]) -> tuple[Flow, ...]:
        from cluspr.workloads import generate

        options = dict(settings)
        count = options.pop("generate")
        limits.check_count(count, limits.FLOWS, "flows")
        for key in options.keys() & {"sources", "destinations"}:
            options[key] = [self.nodes.find(name, key, index) for index, name in enumerate(options[key])]
        if not options.get("online") and options.keys() & {"arrivals_per_s", "mean_duration_s"}:
            raise FormatError("arrivals_per_s and mean_duration_s need `online: true`")
        types = len(self.network.nf_types)
        options.setdefault("chain_length", (min(2, types), min(4, types)))
        limits.check_count(options["chain_length"][1], limits.CHAIN_LENGTH, "NFs in a chain")
        if "chain" in options:
            options["chain"] = self.chain(options["chain"], "chain")
        sent = self._with_capture({key: options.pop(key, None) for key in ("traffic", "response_bytes")}, self.folder)
        try:
            flows = generate(self.network, flows=count, **options).flows
        except InputError as error:
            raise FormatError(str(error)) from None
        return tuple(self.flow(asdict(flow) | sent) for flow in flows) if any(sent.values()) else flows

    def with_chain(self, flows: Iterable[Flow], chain: tuple[str, ...]) -> tuple[Flow, ...]:
        """Each bound leaves as much time for links as before."""
        kinds = {kind.name: kind for kind in self.network.nf_types}
        added_ms = chain_delay_ms(chain, kinds)
        return tuple(
            replace(
                flow,
                chain=chain,
                max_delay_ms=round(flow.max_delay_ms - chain_delay_ms(flow.chain, kinds) + added_ms, 9),
            )
            for flow in flows
        )

    def _flows(
        self, entries: Iterable[tuple[int, dict[str, Any]]], folder: Path | None, *, by_line: bool
    ) -> tuple[Flow, ...]:
        """Each entry comes with its line in a table, or its index in a list."""
        flows: list[Flow] = []
        places: dict[str, int] = {}
        for place, values in entries:
            try:
                values = self._with_capture(values, folder)
                flow = self.flow({"id": f"f{len(flows)}", **self.defaults, **values, **self._forced})
                if (first := places.setdefault(flow.id, place)) != place:
                    other = f"line {first}" if by_line else f"flows[{first}]"
                    raise FormatError(f"duplicate flow id {flow.id!r}: {other} has it too", "id")
                if flows and (flow.arrival_s is None) != (flows[0].arrival_s is None):
                    raise FormatError("either every flow has arrival_s and duration_s, or none has")
            except FormatError as error:
                raise (error.within(line=place) if by_line else error.within(place)) from None
            flows.append(flow)
        return tuple(flows)

    def flow(self, values: dict[str, Any]) -> Flow:
        for name in _REQUIRED:
            if name not in values:
                raise FormatError(f"{name} is missing" + ("; write [] for no NFs" if name == "chain" else ""))
        if ("arrival_s" in values) != ("duration_s" in values):
            raise FormatError("arrival_s and duration_s go together: give both or neither")
        src = values["src"] = self.nodes.find(values["src"], "src")
        dst = values["dst"] = self.nodes.find(values["dst"], "dst")
        self.check_path(src, dst)
        values["chain"] = self.chain(values["chain"], "chain")
        flow = Flow(**values)
        if fault := flow_fault(flow, self.nodes.exact, self.nf_types.exact, limits.CHAIN_LENGTH):
            raise fault
        return flow

    def check_path(self, src: str, dst: str, line: int | None = None) -> None:
        if self._part[src] != self._part[dst]:
            raise FormatError(f"{dst!r} is unreachable: no path leads there from {src!r}", "dst", line=line)

    @staticmethod
    def _with_capture(values: dict[str, Any], folder: Path | None) -> dict[str, Any]:
        """A capture's path is made absolute. Only the testbed opens it."""
        if not is_capture(values.get("traffic")):
            return values
        if folder is None:
            raise FormatError("must be spelled out here: a capture file cannot be used", "traffic")
        return values | {"traffic": os.path.abspath(Paths(folder).of(values["traffic"]))}

    def chain(self, written: tuple[str, ...], *field: str) -> tuple[str, ...]:
        if written not in self._chains:
            # Spaces part NFs, unless they belong to a type's name.
            names = [word for name in written for word in ([name] if name in self.nf_types else name.split())]
            self._chains[written] = tuple(self.nf_types.find(name, *field) for name in names)
        return self._chains[written]


def batches_of(flows: Iterable[Flow]) -> dict[float, tuple[Flow, ...]]:
    """The flows of each arrival time, in order and without their times. Flows that have none are all there at 0."""
    batches: dict[float, list[Flow]] = {}
    for flow in sorted(flows, key=lambda flow: flow.arrival_s or 0):
        batches.setdefault(flow.arrival_s or 0, []).append(replace(flow, arrival_s=None, duration_s=None))
    return {arrival_s: tuple(batch) for arrival_s, batch in batches.items()}


def one_batch(flows: tuple[Flow, ...], arrival_s: float) -> tuple[Flow, ...]:
    batches = batches_of(flows)
    if batches and arrival_s not in batches:
        times = f"{counted(len(batches), 'time')} from {min(batches):g} s to {max(batches):g} s"
        minutes = f"; did you mean {arrival_s:g}min?" if 60 * arrival_s in batches else ""
        raise FormatError(f"no flow arrives at {arrival_s:g} s; flows arrive at {times}{minutes}", "batch")
    return batches.get(arrival_s, ())
