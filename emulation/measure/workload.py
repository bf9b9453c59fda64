"""Refuses what the testbed could not run, before it tries. The controller cannot know of these things."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from cluspr import algorithms
from cluspr.errors import InputError, unknown
from cluspr.model import Flow, Scenario
from cluspr.traffic import is_capture, traffic_faults
from emulation.measure.running.scaling import require_memory
from emulation.measure.running.traffic import chosen_sender
from emulation.measure.senders.generator.captures import read_capture
from emulation.network.traffic_matches import MAX_FLOWS
from emulation.nfs.programs import require_nfs
from nf_containers.runtime.catalogue import nf_names


def require_flows(flows: Collection[Flow], scenario: Scenario, nf_configs: Mapping[str, Path]) -> None:
    """Their nodes, their kind of traffic, and whether each NF's program could start."""
    nodes = {node.id for node in scenario.nodes}
    if len(flows) > MAX_FLOWS:
        raise InputError(f"there are {len(flows)} flows; the testbed measures at most {MAX_FLOWS}")
    for flow in flows:
        for node in {flow.src, flow.dst} - nodes:
            raise InputError(f"flow {flow.id}: {unknown('node', node, nodes)}")
        for fault in traffic_faults(flow.traffic, flow.response_bytes):
            raise InputError(f"flow {flow.id}: {fault}")
    for capture in {flow.traffic for flow in flows if flow.traffic and is_capture(flow.traffic)}:
        read_capture(capture)
    used = {name for flow in flows for name in flow.chain}
    for name in sorted(used & {kind.name for kind in scenario.nf_types} - set(nf_names())):
        raise InputError(f"the testbed has no program for an NF: {unknown('NF type', name, nf_names())}")
    require_nfs(used, nf_configs)


def require_run(
    scenario: Scenario, algorithm: str, options: Mapping[str, Any], sender: str, nf_configs: Mapping[str, Path]
) -> None:
    """For a run of all the scenario's flows."""
    algorithms.check_options(algorithm, options)
    if algorithms.is_online(algorithm):
        if options or algorithm not in algorithms.ONLINE:  # ours are slow to load, and their defaults are right
            algorithms.online_algorithm(algorithm, **options)
    elif scenario.online:
        raise InputError(f"{algorithm} is an offline algorithm, but this scenario's flows arrive over time")
    if chosen_sender(sender, len(scenario.flows), scenario.online) == "iperf":
        require_memory(scenario)
    require_flows(scenario.flows, scenario, nf_configs)
