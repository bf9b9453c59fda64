"""The testbed's account of itself: where packets were lost, who saw them, and whether the emulator kept up."""

import math
import os
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from statistics import median
from typing import Any

from cluspr.measurements import Fidelity, FlowMeasurement, summarise
from emulation.emulator import Emulator
from emulation.network.links.loop import lateness_bin_ms
from emulation.nfs.instances import RunningInstance

# Past any of these, a run's delays say more about the machine than about the plan. Times are the scenario's.
_MAX_LATENESS_P99_MS = 2.0
_MAX_OWN_LOSS_SHARE = 0.001
_MAX_MEDIAN_ERROR_MS, _MAX_P95_ERROR_MS = 2.0, 5.0
MAX_MEDIAN_ERROR_SHARE, _MAX_P95_ERROR_SHARE = 0.1, 0.25  # of the median planned delay
_MIN_OFFERED_SHARE = 0.95
_MAX_LATE_SENDS_SHARE = 0.01
_NOTABLE_STOLEN_MS = 100

# A drop counter also counts probes and iperf's closing datagrams, so the surest causes claim losses first.
_CAUSES_IN_ORDER = ("nf_verdict", "nf_queue", "link_queue", "emulator", "link_loss", "killed", "no_rule", "link_down")
_CHANGES_OF_LINKS = {"link_down", "link_up", "switch_down", "switch_up"}  # kinds of the controller's events


@dataclass(frozen=True, slots=True)
class ProcessorUse:
    """Of the whole machine, other programs included."""

    busy_share: float
    stolen_ms: float


@dataclass(frozen=True, slots=True)
class Conditions:
    """What the plan cannot predict is no fault of the emulator's: delays after an event, and real queues.

    `calm_flows` have the delays from before the first event. `own_drops` are all that the emulator counted.
    """

    dilation: float = 1
    calm_flows: Sequence[FlowMeasurement] | None = None
    queues_are_real: bool = False
    late_sends: int = 0
    tcp_packets: int = 0
    own_drops: int = 0


def witnesses(instances: Sequence[RunningInstance]) -> dict[int, tuple[str, ...]]:
    """For each flow number, the instances that recorded its packets, in the order in which they first did."""
    sightings = defaultdict(list)
    for running in instances:
        for record in running.nf.stats["flows"]:
            if record["first_seen_ns"] is not None:
                sightings[record["flow"]].append((record["first_seen_ns"], record["position"], running.instance.id))
    # A restarted instance is a new process, but not a new stop on the way.
    return {
        number: tuple(name for _, name in dict.fromkeys((position, name) for _, position, name in sorted(seen)))
        for number, seen in sightings.items()
    }


def attribute(lost: int, drops: Counter[str]) -> dict[str, int]:
    """Share out the packets that receivers missed among the parts that counted drops."""
    losses = {}
    for cause in _CAUSES_IN_ORDER:
        losses[cause] = min(lost, drops[cause])
        lost -= losses[cause]
    return losses | {"unexplained": lost}


def judge(
    flows: Sequence[FlowMeasurement],
    losses: dict[str, int],
    lateness: Sequence[int] | None,
    expected_packets: float,
    processors: ProcessorUse | None = None,
    conditions: Conditions | None = None,
) -> Fidelity:
    conditions, sent, reasons = conditions or Conditions(), sum(flow.sent for flow in flows), []
    p50_ms, p99_ms, max_ms = (_quantile_ms(lateness, share, conditions.dilation) for share in (0.5, 0.99, 1))
    path_ms = median([flow.planned_delay_ms for flow in flows if flow.planned_delay_ms] or [math.inf])
    if p99_ms is not None and p99_ms > min(_MAX_LATENESS_P99_MS, _MAX_P95_ERROR_SHARE * path_ms):
        reasons.append(f"the links fell behind: 1% of frames came more than {p99_ms:.3g} ms late")
    own, packets = losses["emulator"] + losses["unexplained"], sent + conditions.tcp_packets
    if own > _MAX_OWN_LOSS_SHARE * sent:
        reasons.append(f"{own} of {sent} packets were lost by the emulator, or with no cause on record")
    elif conditions.tcp_packets and conditions.own_drops > _MAX_OWN_LOSS_SHARE * packets:
        reasons.append(f"the emulator dropped {conditions.own_drops} of about {packets} packets, which slows TCP down")
    if sent < _MIN_OFFERED_SHARE * expected_packets:
        reasons.append(f"the senders sent only {sent / expected_packets:.0%} of the workload")
    calm = flows if conditions.calm_flows is None else conditions.calm_flows
    if not conditions.queues_are_real:
        reasons += _errors(calm, path_ms)
    else:
        reasons += _least_error(calm, path_ms)
        if conditions.late_sends > _MAX_LATE_SENDS_SHARE * sent:
            reasons.append(f"the processors fell behind: {conditions.late_sends / sent:.0%} of packets were sent late")
    if reasons and processors and processors.stolen_ms >= _NOTABLE_STOLEN_MS:
        reasons.append(f"this virtual machine's host took its processors away for {processors.stolen_ms:.0f} ms")
    return Fidelity(not reasons, tuple(reasons), p50_ms, p99_ms, max_ms, processors.busy_share if processors else None)


def _errors(flows: Sequence[FlowMeasurement], path_ms: float) -> Iterator[str]:
    summary = summarise(flows)
    median_ms, p95_ms = summary.median_error_ms or 0, summary.p95_error_ms or 0
    if median_ms > _MAX_MEDIAN_ERROR_MS or p95_ms > _MAX_P95_ERROR_MS:
        yield f"packets queued: delay is {median_ms:.1f} ms above plan ({p95_ms:.1f} at the 95th percentile)"
    elif median_ms > MAX_MEDIAN_ERROR_SHARE * path_ms or p95_ms > _MAX_P95_ERROR_SHARE * path_ms:
        yield (
            f"paths of {path_ms:.3g} ms are too short to measure: delay is {median_ms / path_ms:.0%} above plan "
            f"({p95_ms / path_ms:.0%} at the 95th percentile)"
        )
    if (apart_ms := summary.iperf_disagreement_ms or 0) > min(_MAX_MEDIAN_ERROR_MS, MAX_MEDIAN_ERROR_SHARE * path_ms):
        yield f"iperf and the built-in sender disagree, by {apart_ms:.3g} ms on the same flows"


def _least_error(flows: Sequence[FlowMeasurement], path_ms: float) -> Iterator[str]:
    """Some packet will have met no queue, so what it took beyond its plan is the emulator's doing."""
    least_ms = min((flow.spread.least_ms - flow.planned_delay_ms for flow in flows if flow.spread), default=0)
    if least_ms > min(_MAX_MEDIAN_ERROR_MS, MAX_MEDIAN_ERROR_SHARE * path_ms):
        yield f"even the fastest packet took {least_ms:.3g} ms above plan, on paths of {path_ms:.3g} ms"


class Meter:
    """Counts from the moment it is made."""

    def __init__(self, emulator: Emulator) -> None:
        self._emulator = emulator
        self._drops = self._drops_so_far()
        self._lateness = emulator.datapath.lateness()
        self.last_event = max((event["number"] for event in emulator.client.events()["events"]), default=0)
        self._cpu = _cpu_ticks()
        self._last_cpu: tuple[int, int, int] | None = None

    def failure_notes(self) -> tuple[str, ...]:
        """After a failure, flows may have left the routes that they are measured against."""
        if not (events := self._events()):
            return ()
        return (f"The controller handled {len(events)} failures, repairs or moves. First: {events[0]['message']}",)

    def restart_clocks(self) -> None:
        """Lateness and processor time count from now, when setting up is over."""
        self._cpu, self._lateness = _cpu_ticks(), self._emulator.datapath.lateness()

    def stop_cpu_clock(self) -> None:
        self._last_cpu = _cpu_ticks()

    def processor_use(self) -> ProcessorUse | None:
        busy, stolen, total = (now - then for now, then in zip(self._last_cpu or _cpu_ticks(), self._cpu, strict=True))
        return ProcessorUse(round(busy / total, 3), stolen * 1000 / os.sysconf("SC_CLK_TCK")) if total else None

    def lateness(self) -> list[int] | None:
        now = self._emulator.datapath.lateness()
        return [a - b for a, b in zip(now, self._lateness, strict=True)] if now and self._lateness else None

    def drops(self) -> Counter[str]:
        drops = self._drops_so_far() - self._drops
        uncounted = drops.pop("uncounted", 0)
        # Open vSwitch credits cached packets to the rules that it has when it next looks, which a reroute has changed.
        # In userspace it also keeps no count for a port that has gone.
        if any(event["kind"] in _CHANGES_OF_LINKS for event in self._events()):
            drops["link_down"] += uncounted
        return drops

    def losses(self, lost: int) -> dict[str, int]:
        return attribute(lost, self.drops())

    def _events(self) -> list[dict[str, Any]]:
        return list(self._emulator.client.events(after=self.last_event)["events"])

    def _drops_so_far(self) -> Counter[str]:
        """`uncounted` frames went into the links and switches, never came out, and are in none of their counts."""
        datapath = self._emulator.datapath
        drops = datapath.drops()
        drops["no_rule"] += datapath.unmatched_packets()
        refused, kept = datapath.undelivered_frames()
        drops["uncounted"] = kept - drops.total()
        drops["emulator"] += refused + datapath.overflowed_receivers()
        for running in self._emulator.instances.with_stats():
            drops["emulator"] += running.nf.stats["socket_drops"]
            for record in running.nf.stats["flows"]:
                drops.update(nf_queue=record["queue_drops"], nf_verdict=record["verdict_drops"])
        return drops


def _quantile_ms(histogram: Sequence[int] | None, share: float, dilation: float) -> float | None:
    if not histogram or not (totals := list(accumulate(histogram)))[-1]:
        return None
    return round(lateness_bin_ms(bisect_left(totals, share * totals[-1])) / dilation, 6)


def _cpu_ticks() -> tuple[int, int, int]:
    """Busy, stolen by the hypervisor, and in all."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks) - ticks[3] - ticks[4], ticks[7], sum(ticks)
