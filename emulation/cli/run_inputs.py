"""Turns a run's options into a job, and refuses what is wrong before anything is started."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluspr import algorithms
from cluspr.algorithms.common.options import parse_options
from cluspr.errors import InputError, unknown
from cluspr.formats import load_scenario
from cluspr.model import Scenario
from cluspr.workloads import generate
from emulation.emulator import MAX_FLOWS
from emulation.measure.scaling import affordable_rate_scale, default_time_scale
from nf_containers.runtime.catalogue import check_config, nf_names

_DEFAULT_FLOWS = 30


@dataclass(frozen=True, slots=True)
class Contender:
    algorithm: str
    options: dict[str, Any]
    online: bool


@dataclass(frozen=True, slots=True)
class Job:
    """`time_scale` is set for a replay only."""

    scenario: Scenario
    contenders: tuple[Contender, ...]
    seed: int
    duration_s: float | None
    rate_scale: float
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
    scale = rate_scale or affordable_rate_scale(scenario, time_scale=time_scale)
    if rate_scale is None and scale < 1:
        notes.append(
            f"This workload is more than this machine carries, so flow rates, NF rates and link capacities are "
            f"scaled by {scale:g}. --rate-scale sets this."
        )
    return Job(scenario, contenders, seed, duration_s, scale, time_scale, _nf_configs(nf_config), tuple(notes))


def read_scenario(source: str | None, flows: str | None, seed: int, **overrides: Any) -> Scenario:
    """`flows` is a count to generate, or a file."""
    if source is None and flows is None:
        flows = str(_DEFAULT_FLOWS)
    scenario = load_scenario(source or "as1221", flows=flows, **overrides)
    if seed and flows is not None and flows.isdecimal():
        scenario = generate(scenario, flows=int(flows), seed=seed)
    if len(scenario.flows) > MAX_FLOWS:
        raise InputError(f"the scenario has {len(scenario.flows)} flows; the testbed measures at most {MAX_FLOWS}")
    if missing := sorted({name for flow in scenario.flows for name in flow.chain} - set(nf_names())):
        raise InputError(f"the testbed has no program for an NF: {unknown('NF type', missing[0], nf_names())}")
    return scenario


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


def _nf_configs(directory: Path | None) -> dict[str, Path]:
    if directory is None:
        return {}
    if not (files := sorted(directory.resolve().glob("*.toml"))):
        raise InputError(f"--nf-config {directory} is not a folder with a file such as firewall.toml")
    for file in files:
        if file.stem not in nf_names():
            raise InputError(f"{file}: {unknown('NF type', file.stem, nf_names())}")
        try:
            check_config(file.stem, file)
        except ValueError as error:
            raise InputError(str(error)) from None
    return {file.stem: file for file in files}
