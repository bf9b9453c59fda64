"""Fits a workload to this machine: how far to scale its rates down, and how fast to replay its times."""

import math
import os
from collections.abc import Sequence

import psutil

from cluspr.errors import ClusprError
from cluspr.model import Flow, Scenario
from cluspr.network import Network
from emulation.measure.iperf import FRAME_BYTES

# Processor time for one packet, measured on the machine of docs/results/testbed.md.
_LINK_CROSSING_S = 12e-6
_NF_VISIT_S, _DELAYING_NF_VISIT_S = 60e-6, 150e-6
_IPERF_S = 60e-6
_IPERF_PAIR_BYTES = 3e6
# Delays grow well before the processors are full, and only so many of them can share this work.
_USABLE_SHARE, _USABLE_CORES = 0.5, 3
# Routes are not known yet. A chain makes them about this much longer than the shortest path.
_STRETCH = 1.3

_DEFAULT_REPLAY_S = 60
_MOST_ARRIVALS_PER_S = 8
# Processor time to set one flow up and take it down. It may claim up to half of what the packets could have.
_ARRIVAL_S = 0.06


def affordable_rate_scale(scenario: Scenario, cores: int | None = None, time_scale: float | None = None) -> float:
    """1, or the largest scale of two digits at which this machine should carry the workload's peak."""
    network = Network(scenario.nodes, scenario.links)
    visit_s = {kind.name: _DELAYING_NF_VISIT_S if kind.delay_ms else _NF_VISIT_S for kind in scenario.nf_types}

    def cost(flow: Flow) -> float:
        crossings = _STRETCH * (len(network.path(flow.src, flow.dst)) - 1) + len(flow.chain) + 1
        packet_s = crossings * _LINK_CROSSING_S + sum(visit_s[name] for name in flow.chain) + _IPERF_S
        return packet_s * flow.rate_mbps * 125_000 / FRAME_BYTES

    costs = [cost(flow) for flow in scenario.flows]
    needed_cores = _peak(scenario.flows, costs)
    available_cores = _USABLE_SHARE * min(cores or len(os.sched_getaffinity(0)), _USABLE_CORES)
    if time_scale:
        available_cores -= min(available_cores / 2, _ARRIVAL_S * _arrivals_per_s(scenario.flows) / time_scale)
    return 1.0 if needed_cores <= available_cores else _round_down(available_cores / needed_cores)


def require_memory(scenario: Scenario) -> None:
    """No rate scale makes up for having too many flows at once: each one is two iperf processes."""
    flows = _peak(scenario.flows, [1] * len(scenario.flows))
    if flows > (most := psutil.virtual_memory().available // _IPERF_PAIR_BYTES):
        raise ClusprError(
            f"{flows:.0f} flows at once need about {flows * _IPERF_PAIR_BYTES / 1e9:.0f} GB for iperf, and this "
            f"machine has memory for {most:.0f}. Use fewer flows, or `cluspr plan` or `cluspr simulate`, which send "
            "no packets."
        )


def default_time_scale(flows: Sequence[Flow], duration_s: float | None) -> float:
    """Fit all arrivals into the duration, unless flows would then come faster than they can be set up."""
    end_s = max((flow.arrival_s or 0) + (flow.duration_s or 0) for flow in flows)
    fitted = (duration_s or _DEFAULT_REPLAY_S) / (end_s or 1)
    return min(1.0, _round_down(max(fitted, _arrivals_per_s(flows) / _MOST_ARRIVALS_PER_S)))


def _arrivals_per_s(flows: Sequence[Flow]) -> float:
    last_arrival_s = max((flow.arrival_s or 0 for flow in flows), default=0)
    return len(flows) / last_arrival_s if last_arrival_s else 0


def _peak(flows: Sequence[Flow], amounts: Sequence[float]) -> float:
    changes = []
    for flow, amount in zip(flows, amounts, strict=True):
        changes += [(flow.arrival_s or 0, amount), ((flow.arrival_s or 0) + (flow.duration_s or math.inf), -amount)]
    level = highest = 0.0
    for _, change in sorted(changes):
        level += change
        highest = max(highest, level)
    return highest


def _round_down(value: float) -> float:
    digits = 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10**digits) / 10**digits, digits)
