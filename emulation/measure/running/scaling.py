"""Fits a workload to this machine: how far to dilate it, and how fast to replay its times."""

import math
import os
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

import psutil

from cluspr.errors import ClusprError
from cluspr.model import Flow, Scenario, chain_delay_ms
from cluspr.network import Network
from cluspr.traffic import traffic_kind
from emulation.measure.judging.fidelity import MAX_MEDIAN_ERROR_SHARE
from emulation.measure.senders.streams import BURSTY_KINDS, FRAME_BYTES

# Processor time for one packet, measured on the machine of docs/results/testbed.md.
_LINK_CROSSING_S = 12e-6
_NF_VISIT_S, _DELAYING_NF_VISIT_S = 60e-6, 150e-6
_SENDER_S = 60e-6
_BULK_SHARE = 0.25  # of all this, as bulk TCP's packets come in batches
_IPERF_PAIR_BYTES = 3e6
# Delays grow well before the processors are full, and only so many of them can share this work.
_USABLE_SHARE, _USABLE_CORES = 0.5, 3
# Routes are not known yet. A chain makes them about this much longer than the shortest path.
_STRETCH = 1.3
# What the emulator adds to a packet's delay, on the wall clock, where links are too short to make up for any of it.
_HOSTS_ERROR_MS, _NF_ERROR_MS = 0.1, 0.2
_ROUND_FACTORS = (1, 1.5, 2, 3, 4, 5, 6, 8, 10)
_MOST_DILATION = 1000

_DEFAULT_REPLAY_S = 60
_MOST_ARRIVALS_PER_S = 17
# Processor time to set one flow up and take it down. It may claim this share of what the packets could have.
_ARRIVAL_S, _MOST_FOR_ARRIVALS = 0.06, 0.75


def default_dilation(
    scenario: Scenario, time_scale: float | None = None, cores: int | None = None
) -> tuple[float, str | None]:
    """1, or a round factor at which this machine should carry the workload and resolve its delays, and then why."""
    if not scenario.flows:
        return 1, None
    network = Network(scenario.nodes, scenario.links)
    for_load, for_paths = _overload(scenario, network, time_scale, cores), _coarseness(scenario, network)
    if max(for_load, for_paths) <= 1:
        return 1, None
    dilation = min(_round_up(max(for_load, for_paths)), _MOST_DILATION)
    why = (
        "This workload is more than this machine carries"
        if for_load >= for_paths
        else "These paths are too short to measure"
    )
    return dilation, (
        f"{why} in real time, so delays are stretched and rates shrunk by {dilation:g}. Results are in the "
        "scenario's time. --dilation sets this."
    )


def _overload(scenario: Scenario, network: Network, time_scale: float | None, cores: int | None) -> float:
    """The processor time that the workload's peak needs, over what there is."""
    kinds = {kind.name: kind for kind in scenario.nf_types}
    # An NF that holds a packet back wakes twice for it.
    queueing = any(traffic_kind(flow.traffic) in BURSTY_KINDS for flow in scenario.flows)

    def cost(flow: Flow) -> float:
        path, chain = network.path(flow.src, flow.dst), [kinds[name] for name in flow.chain]
        packet_s = (_STRETCH * (len(path) - 1) + len(chain) + 1) * _LINK_CROSSING_S + _SENDER_S
        packet_s += sum(_DELAYING_NF_VISIT_S if kind.delay_ms or queueing else _NF_VISIT_S for kind in chain)
        rate_mbps = flow.rate_mbps
        if flow.traffic == "tcp":  # it takes all that there is
            limits = [network.neighbours[a][b].capacity_mbps for a, b in pairwise(path)]
            rate_mbps = _BULK_SHARE * min([*limits, *(kind.rate_mbps for kind in chain)], default=rate_mbps)
        return packet_s * rate_mbps * 125_000 / FRAME_BYTES

    available_cores = _USABLE_SHARE * min(cores or len(os.sched_getaffinity(0)), _USABLE_CORES)
    if time_scale:
        available_cores -= min(
            _MOST_FOR_ARRIVALS * available_cores, _ARRIVAL_S * _arrivals_per_s(scenario.flows) / time_scale
        )
    return _peak(scenario.flows, [cost(flow) for flow in scenario.flows]) / available_cores


def _coarseness(scenario: Scenario, network: Network) -> float:
    """0 if the emulator's own error should pass in real time, and else the dilation that leaves it half its limit."""
    kinds = {kind.name: kind for kind in scenario.nf_types}
    shares = [
        (_HOSTS_ERROR_MS + _NF_ERROR_MS * len(flow.chain)) / planned_ms
        for flow in scenario.flows
        if (planned_ms := network.shortest_delay_ms(flow.src, flow.dst) + chain_delay_ms(flow.chain, kinds))
    ]
    excess = median(shares or [0]) / MAX_MEDIAN_ERROR_SHARE
    return 2 * excess if excess > 1 else 0


def require_memory(scenario: Scenario) -> None:
    """For a run by iperf, where each flow is two processes."""
    flows = _peak(scenario.flows, [1] * len(scenario.flows))
    if flows > (most := psutil.virtual_memory().available // _IPERF_PAIR_BYTES):
        raise ClusprError(
            f"{flows:.0f} flows at once need about {flows * _IPERF_PAIR_BYTES / 1e9:.0f} GB for iperf, and this "
            f"machine has memory for {most:.0f}. Use --sender builtin."
        )


def default_time_scale(flows: Sequence[Flow], duration_s: float | None) -> float:
    """Fit all arrivals into the duration, unless flows would then come faster than they can be set up."""
    fitted = (duration_s or _DEFAULT_REPLAY_S) / (span_s(flows) or 1)
    return min(1.0, _round_down(max(fitted, _arrivals_per_s(flows) / _MOST_ARRIVALS_PER_S)))


def span_s(flows: Sequence[Flow]) -> float:
    """When the last of them leaves."""
    return max((flow.arrival_s or 0) + (flow.duration_s or 0) for flow in flows)


def round_dilations(least: float, wanted: float) -> list[float]:
    """The round factors from `least` up to the first that is enough."""
    most = min(_round_up(wanted), _MOST_DILATION)
    factors = sorted({factor * 10**power for factor in _ROUND_FACTORS for power in range(3)})
    return [factor for factor in factors if least <= factor <= most]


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


def _round_up(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return next(factor * decade for factor in _ROUND_FACTORS if factor * decade >= value)


def _round_down(value: float) -> float:
    digits = 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10**digits) / 10**digits, digits)
