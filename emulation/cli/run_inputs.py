"""Turns a run's options into a job, and refuses what is wrong before anything is started."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cluspr import algorithms
from cluspr.algorithms.common.options import parse_options
from cluspr.commands.inputs import Inputs
from cluspr.errors import InputError, unknown
from cluspr.model import Flow, Scenario
from cluspr.traffic import is_capture, traffic_faults
from cluspr.workloads import generate
from emulation.measure.generator.captures import read_capture
from emulation.measure.scaling import default_dilation, default_time_scale, require_memory
from emulation.measure.traffic import chosen_sender
from emulation.network.traffic_matches import MAX_FLOWS
from emulation.nfs.programs import find_nf_configs, require_nfs, with_real_nfs
from nf_containers.runtime.catalogue import nf_names

_DEFAULT_FLOWS = 30
_DEFAULT_DURATION_S = 10.0
_AFTERMATH = 1.25  # by default a run outlasts its last event by a quarter


@dataclass(frozen=True, slots=True)
class Contender:
    algorithm: str
    options: dict[str, Any]
    online: bool


@dataclass(frozen=True, slots=True)
class Job:
    """`time_scale` is set for a replay only, and only a replay may have no `duration_s`."""

    scenario: Scenario
    contenders: tuple[Contender, ...]
    seed: int
    duration_s: float | None
    rate_scale: float
    dilation: float
    sender: str
    time_scale: float | None
    nf_configs: dict[str, Path]
    notes: tuple[str, ...]


def prepare(
    scenario: Scenario,
    seed: int,
    names: Sequence[str],
    options: Sequence[str],
    duration_s: float | None,
    rate_scale: float | None,
    time_scale: float | None,
    nf_config: Path | None,
    dilation: float | None = None,
    sender: str = "auto",
) -> Job:
    contenders = _contenders([name for listed in names for name in listed.split(",")] or ["icluspr"], options)
    notes = []
    if scenario.online:
        if offline := [contender.algorithm for contender in contenders if not contender.online]:
            raise InputError(f"{offline[0]} is an offline algorithm, but this scenario's flows arrive over time")
        if time_scale is None:
            time_scale = default_time_scale(scenario.flows, duration_s)
            notes.append(f"One second of the scenario takes {time_scale:g} s here. --time-scale sets this.")
    elif time_scale is not None:
        raise InputError("--time-scale needs an online scenario, whose flows have arrival_s and duration_s")
    if dilation is None and rate_scale is None:
        dilation, note = default_dilation(scenario, time_scale)
        notes += [note] if note else []
    dilation = dilation or 1
    if duration_s is None and time_scale is None:
        duration_s = max([_DEFAULT_DURATION_S, *(_AFTERMATH * dilation * event.at_s for event in scenario.events)])
    if chosen_sender(sender, len(scenario.flows), scenario.online) == "iperf":
        require_memory(scenario)
    for capture in {flow.traffic for flow in scenario.flows if flow.traffic and is_capture(flow.traffic)}:
        read_capture(capture)
    nf_configs = find_nf_configs(nf_config, notes.append)
    require_nfs({name for flow in scenario.flows for name in flow.chain}, nf_configs)
    timing = duration_s, rate_scale or 1, dilation, sender, time_scale
    return Job(scenario, contenders, seed, *timing, nf_configs, tuple(notes))


def read_scenario(source: str | None, inputs: Inputs, traffic: str | None = None, real_nfs: bool = False) -> Scenario:
    """`traffic` is for the flows that state none."""
    if source is None and inputs.flows is None:
        inputs = replace(inputs, flows=str(_DEFAULT_FLOWS))
    scenario = inputs.load(source or "as1221")
    if inputs.seed and inputs.flows is not None and inputs.flows.isdecimal() and scenario.flows:
        scenario = replace(scenario, flows=_drawn_again(scenario, inputs))
    if traffic is not None:
        traffic = str(Path(traffic).absolute()) if is_capture(traffic) else traffic.lower()
        if fault := next(traffic_faults(traffic, None), None):
            raise InputError(f"--traffic: {fault}")
        chosen = (replace(flow, traffic=flow.traffic or traffic) for flow in scenario.flows)
        scenario = replace(scenario, flows=tuple(chosen))
    if real_nfs:
        scenario = with_real_nfs(scenario)
    if len(scenario.flows) > MAX_FLOWS:
        raise InputError(f"the scenario has {len(scenario.flows)} flows; the testbed measures at most {MAX_FLOWS}")
    if missing := sorted({name for flow in scenario.flows for name in flow.chain} - set(nf_names())):
        raise InputError(f"the testbed has no program for an NF: {unknown('NF type', missing[0], nf_names())}")
    return scenario


def _drawn_again(scenario: Scenario, inputs: Inputs) -> tuple[Flow, ...]:
    """A scenario's generated flows have seed 0, and a run's have its own."""
    flows = generate(scenario, flows=len(scenario.flows), seed=inputs.seed).flows
    scale = (
        sum(flow.rate_mbps for flow in scenario.flows) / sum(flow.rate_mbps for flow in flows) if inputs.total else 1
    )
    chain = scenario.flows[0].chain
    return tuple(
        replace(flow, rate_mbps=flow.rate_mbps * scale, chain=flow.chain if inputs.chain is None else chain)
        for flow in flows
    )


def _contenders(names: Sequence[str], assignments: Sequence[str]) -> tuple[Contender, ...]:
    if len(set(names)) < len(names):
        raise InputError("--algorithm names one algorithm twice")
    options = parse_options(list(assignments))
    contenders = []
    for name in names:
        # An option goes to those that take it. One that none takes goes to all, and is refused by name.
        own = {
            key: value
            for key, value in options.items()
            if algorithms.takes_option(name, key) or not any(algorithms.takes_option(other, key) for other in names)
        }
        algorithms.check_options(name, own)
        if online := algorithms.is_online(name):
            algorithms.online_algorithm(name, **own)
        contenders.append(Contender(name, own, online))
    return tuple(contenders)
