"""Reads a run's options: the scenario, and which algorithm gets which option."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cluspr import algorithms
from cluspr.algorithms.common.options import parse_options
from cluspr.commands.inputs import Inputs
from cluspr.errors import InputError
from cluspr.model import Scenario
from cluspr.traffic import is_capture, traffic_faults

_DEFAULT_FLOWS = 30


def read_scenario(source: str | None, inputs: Inputs, traffic: str | None = None) -> Scenario:
    """`traffic` is for the flows that state none."""
    if source is None and inputs.flows is None:
        inputs = replace(inputs, flows=str(_DEFAULT_FLOWS))
    scenario = inputs.load(source or "as1221")
    if traffic is None:
        return scenario
    traffic = str(Path(traffic).absolute()) if is_capture(traffic) else traffic.lower()
    if fault := next(traffic_faults(traffic, None), None):
        raise InputError(f"--traffic: {fault}")
    return replace(scenario, flows=tuple(replace(flow, traffic=flow.traffic or traffic) for flow in scenario.flows))


def read_algorithms(listed: Sequence[str], assignments: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each algorithm with the options that it takes. One that none takes goes to all, to be refused by name."""
    names = [name for each in listed for name in each.split(",")] or ["icluspr"]
    if len(set(names)) < len(names):
        raise InputError("--algorithm names one algorithm twice")
    options = parse_options(list(assignments))
    takers = {key: [name for name in names if algorithms.takes_option(name, key)] or names for key in options}
    return {name: {key: value for key, value in options.items() if name in takers[key]} for name in names}
