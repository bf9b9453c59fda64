"""The testbed's account of itself: where packets were lost, who saw them, and whether the emulator kept up."""

import os
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from cluspr.measurements import Fidelity, FlowMeasurement, summarise
from emulation.emulator import Emulator
from emulation.network.links.loop import lateness_bin_ms
from emulation.nfs.instances import RunningInstance

# Past any of these, a run's delays say more about the machine than about the plan.
_MAX_LATENESS_P99_MS = 2.0
_MAX_OWN_LOSS_SHARE = 0.001
_MAX_MEDIAN_ERROR_MS, _MAX_P95_ERROR_MS = 2.0, 5.0
_MIN_OFFERED_SHARE = 0.95
_NOTABLE_STOLEN_MS = 100

# A drop counter also counts probes and iperf's closing datagrams, so the surest causes claim losses first.
_CAUSES_IN_ORDER = ("nf_verdict", "nf_queue", "link_queue", "emulator", "no_rule", "link_down")


@dataclass(frozen=True, slots=True)
class ProcessorUse:
    """Of the whole machine, other programs included."""

    busy_share: float
    stolen_ms: float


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
    """Share out the packets that iperf lost among the parts that counted drops."""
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
) -> Fidelity:
    summary, reasons = summarise(flows), []
    p50_ms, p99_ms, max_ms = (_quantile_ms(lateness, share) for share in (0.5, 0.99, 1))
    if p99_ms is not None and p99_ms > _MAX_LATENESS_P99_MS:
        reasons.append(f"the links fell behind: 1% of frames came more than {p99_ms:.1f} ms late")
    if (own := losses["emulator"] + losses["unexplained"]) > _MAX_OWN_LOSS_SHARE * summary.sent:
        reasons.append(f"{own} of {summary.sent} packets were lost by the emulator, or with no cause on record")
    if summary.sent < _MIN_OFFERED_SHARE * expected_packets:
        reasons.append(f"iperf sent only {summary.sent / expected_packets:.0%} of the workload")
    median_ms, p95_ms = summary.median_error_ms or 0, summary.p95_error_ms or 0
    if median_ms > _MAX_MEDIAN_ERROR_MS or p95_ms > _MAX_P95_ERROR_MS:
        reasons.append(f"packets queued: delay is {median_ms:.1f} ms above plan ({p95_ms:.1f} at the 95th percentile)")
    if reasons and processors and processors.stolen_ms >= _NOTABLE_STOLEN_MS:
        reasons.append(f"this virtual machine's host took its processors away for {processors.stolen_ms:.0f} ms")
    return Fidelity(not reasons, tuple(reasons), p50_ms, p99_ms, max_ms, processors.busy_share if processors else None)


class Meter:
    """Counts from the moment it is made."""

    def __init__(self, emulator: Emulator) -> None:
        self._emulator = emulator
        self._drops = self._drops_so_far()
        self._lateness = emulator.datapath.lateness()
        self._last_event = max((event["number"] for event in emulator.client.events()["events"]), default=0)
        self._cpu = _cpu_ticks()

    def failure_notes(self) -> tuple[str, ...]:
        """After a failure, flows may have left the routes that they are measured against."""
        events = self._emulator.client.events(after=self._last_event)["events"]
        if not events:
            return ()
        return (f"The controller handled {len(events)} failures or repairs in this run. First: {events[0]['message']}",)

    def restart_cpu_clock(self) -> None:
        self._cpu = _cpu_ticks()

    def processor_use(self) -> ProcessorUse | None:
        busy, stolen, total = (now - then for now, then in zip(_cpu_ticks(), self._cpu, strict=True))
        return ProcessorUse(round(busy / total, 3), stolen * 1000 / os.sysconf("SC_CLK_TCK")) if total else None

    def lateness(self) -> list[int] | None:
        now = self._emulator.datapath.lateness()
        return [a - b for a, b in zip(now, self._lateness, strict=True)] if now and self._lateness else None

    def losses(self, lost: int) -> dict[str, int]:
        return attribute(lost, self._drops_so_far() - self._drops if lost else Counter())

    def _drops_so_far(self) -> Counter[str]:
        drops = self._emulator.datapath.drops()
        drops["no_rule"] += self._emulator.datapath.unmatched_packets()
        drops["emulator"] += self._emulator.datapath.overflowed_receivers()
        for running in self._emulator.instances.with_stats():
            drops["emulator"] += running.nf.stats["socket_drops"]
            for record in running.nf.stats["flows"]:
                drops.update(nf_queue=record["queue_drops"], nf_verdict=record["verdict_drops"])
        return drops


def _quantile_ms(histogram: Sequence[int] | None, share: float) -> float | None:
    if not histogram or not (totals := list(accumulate(histogram)))[-1]:
        return None
    return lateness_bin_ms(bisect_left(totals, share * totals[-1]))


def _cpu_ticks() -> tuple[int, int, int]:
    """Busy, stolen by the hypervisor, and in all."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks) - ticks[3] - ticks[4], ticks[7], sum(ticks)
