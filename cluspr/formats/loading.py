"""The public readers. Here alone a reader's error becomes an InputError, and its notes become warnings."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cluspr.errors import InputError
from cluspr.formats.file_kinds import split_formats
from cluspr.formats.outcomes.measurements import read_measurements
from cluspr.formats.outcomes.results import read_plan
from cluspr.formats.scenario.scenarios import Loader
from cluspr.formats.writing import StrPath
from cluspr.measurements import Measurements
from cluspr.model import Plan, Scenario
from topologies import limits
from topologies.errors import FormatError
from topologies.parsing.documents import document_of
from topologies.parsing.source import Source, read_source


@contextmanager
def _reported() -> Iterator[list[str]]:
    """Notes are held back until reading has succeeded, so that an error stands alone."""
    notes: list[str] = []
    try:
        yield notes
    except FormatError as error:
        raise InputError(str(error)) from None
    for note in notes:
        logging.getLogger("cluspr").warning("%s", note)


def _given(**options: Any) -> dict[str, Any]:
    return {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in options.items()
        if value is not None
    }


def load_scenario(
    path: Any,
    *,
    flows: StrPath | int | None = None,
    nf_types: StrPath | None = None,
    delays: str | float | None = None,
    roles: str | None = None,
    format: str | None = None,
    chain: str | Sequence[str] | None = None,
    total: str | float | None = None,
    batch: str | float | None = None,
    seed: int = 0,
) -> Scenario:
    """Read a scenario in YAML or JSON, short or spelled out. `path` may also be whatever `load_network` takes.

    Each option replaces the scenario's key of its name. `flows` is a file of flows or demands, a folder of timed
    demands, or a number to generate, and `nf_types` a file. `chain` is for every flow, `total` scales their rates to
    a sum in Mbit/s or to "fit", and `batch` keeps those that arrive at one time. `seed` draws generated flows and
    the chains of demands, unless the scenario states a seed.
    Assumptions are logged as warnings. Raises InputError, naming the file, the line or field, and the cause.
    """
    with _reported() as notes:
        of_network, of_flows = split_formats(format)
        overrides = _given(flows=flows, nf_types=nf_types, delays=delays, roles=roles, format=of_network)
        flow_overrides = _given(format=of_flows, chain=chain, total=total, batch=batch)
        return Loader(overrides, flow_overrides, seed, notes=notes).load(path)


def load_network(
    source: Any, *, delays: str | float | None = None, roles: str | None = None, format: str | None = None
) -> Scenario:
    """A scenario without flows, from a network's name or file, a networkx graph, a Mininet Topo or a scenario's file.

    `delays` is "auto", "file", "coordinates", "tiers", or one delay for all links.
    `roles` is "auto", "tiers" or "flat". `format` names the file's, where that is in doubt.
    """
    return network_and_format(source, delays=delays, roles=roles, format=format)[0]


def network_and_format(source: Any, **options: Any) -> tuple[Scenario, str]:
    with _reported() as notes:
        loader = Loader(_given(**options), with_flows=False, notes=notes)
        return loader.load(source), loader.format


def scenario_from_json(document: Any) -> Scenario:
    """A scenario that lists its own nodes, links and flows. It opens no file, so the document need not be trusted."""
    with _reported() as notes:
        return Loader(notes=notes).from_document(document, Source("", notes=notes))


def plan_from_json(document: Any) -> Plan:
    with _reported():
        return read_plan(document)


def load_plan(path: StrPath) -> Plan:
    with _result_document(path) as document:
        return read_plan(document)


def load_measurements(path: StrPath) -> Measurements:
    with _result_document(path) as document:
        return read_measurements(document)


@contextmanager
def _result_document(path: StrPath) -> Iterator[Any]:
    with (
        _reported() as notes,
        document_of(read_source(path, notes, limits.RESULT_BYTES), limits.RESULT_VALUES) as found,
    ):
        yield found
