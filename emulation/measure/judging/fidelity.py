"""Judges whether the emulator kept up, so that a run's figures are the plan's and not the machine's."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from statistics import median
from typing import NamedTuple

from cluspr.clock import Clock
from cluspr.measurements import Fidelity, FlowMeasurement, summarise
from emulation.network.links.loop import lateness_bin_ms

# Past any of these, a run's delays say more about the machine than about the plan. Times are the scenario's.
_MAX_LATENESS_P99_MS = 2.0
_MAX_OWN_LOSS_SHARE = 0.001
_MAX_MEDIAN_ERROR_MS, _MAX_P95_ERROR_MS = 2.0, 5.0
MAX_MEDIAN_ERROR_SHARE, _MAX_P95_ERROR_SHARE = 0.1, 0.25  # of the median planned delay
_MIN_OFFERED_SHARE = 0.95
_MAX_LATE_SENDS_SHARE = 0.01
_NOTABLE_STOLEN_MS = 100

_FEWEST_FRAMES_TO_JUDGE = 200
_DISTURBING_STOLEN_SHARE, _STOLEN_AT_ONCE_MS = 0.1, 15  # a host takes a processor for about so long


@dataclass(frozen=True, slots=True)
class ProcessorUse:
    """Of the whole machine, other programs included."""

    busy_share: float
    stolen_ms: float
    stolen_share: float = 0


@dataclass(frozen=True, slots=True)
class Conditions:
    """What the plan cannot predict is no fault of the emulator's: delays after an event, and real queues.

    `calm_flows` have the delays from before the first event. `own_drops` are all that the emulator counted.
    `unmeasured` says why, for each flow whose sender failed.
    """

    clock: Clock = field(default_factory=Clock)
    calm_flows: Sequence[FlowMeasurement] | None = None
    queues_are_real: bool = False
    late_sends: int = 0
    tcp_packets: int = 0
    own_drops: int = 0
    unsent_requests: int = 0
    unmeasured: Mapping[str, str] = field(default_factory=dict)


class Ground(NamedTuple):
    """For distrust. `excess` is how many times too fast the run was, at least; 0 if slow motion would not help."""

    reason: str
    excess: float = 1


def typical_path_ms(planned_ms: Iterable[float]) -> float:
    return median([each for each in planned_ms if each] or [math.inf])


def grounds_for_distrust(
    flows: Sequence[FlowMeasurement],
    losses: dict[str, int],
    lateness: Sequence[int] | None,
    expected_packets: float,
    conditions: Conditions,
) -> Iterator[Ground]:
    sent, path_ms = sum(flow.sent for flow in flows), typical_path_ms(flow.planned_delay_ms for flow in flows)
    p99_ms = _quantile_ms(lateness, 0.99, conditions.clock) or 0
    if (excess := p99_ms / _most_lateness_ms(path_ms)) > 1:
        yield Ground(f"the links fell behind: 1% of frames came more than {p99_ms:.3g} ms late", excess)
    own, packets = losses["emulator"] + losses["unexplained"], sent + conditions.tcp_packets
    if own > _MAX_OWN_LOSS_SHARE * sent:
        yield Ground(f"{own} of {sent} packets were lost by the emulator, or with no cause on record")
    elif conditions.tcp_packets and conditions.own_drops > _MAX_OWN_LOSS_SHARE * packets:
        yield Ground(f"the emulator dropped {conditions.own_drops} of about {packets} packets, which slows TCP down")
    if sent < _MIN_OFFERED_SHARE * expected_packets:
        yield Ground(f"the senders sent only {sent / expected_packets:.0%} of the workload")
    if conditions.unsent_requests:
        limit = "the sender reached its own limit of open connections or of speed"
        yield Ground(f"{conditions.unsent_requests} HTTP requests were never sent: {limit}")
    if conditions.unmeasured:
        flow_id, cause = next(iter(conditions.unmeasured.items()))
        yield Ground(f"the sender of {len(conditions.unmeasured)} flows failed, such as {flow_id}'s: {cause}", 0)
    calm = flows if conditions.calm_flows is None else conditions.calm_flows
    if not conditions.queues_are_real:
        yield from _errors(calm, path_ms)
    else:
        yield from _least_error(calm, path_ms)
        if conditions.late_sends > _MAX_LATE_SENDS_SHARE * sent:
            yield Ground(f"the processors fell behind: {conditions.late_sends / sent:.0%} of packets were sent late")


def verdict(
    grounds: Sequence[Ground], lateness: Sequence[int] | None, processors: ProcessorUse | None, clock: Clock
) -> Fidelity:
    reasons = [ground.reason for ground in grounds]
    if reasons and processors and processors.stolen_ms >= _NOTABLE_STOLEN_MS:
        reasons.append(f"this virtual machine's host took its processors away for {processors.stolen_ms:.0f} ms")
    p50_ms, p99_ms, max_ms = (_quantile_ms(lateness, share, clock) for share in (0.5, 0.99, 1))
    return Fidelity(not reasons, tuple(reasons), p50_ms, p99_ms, max_ms, processors.busy_share if processors else None)


def early_excess(
    lateness: Sequence[int] | None, processors: ProcessorUse | None, clock: Clock, path_ms: float, share_done: float
) -> float:
    """As in `Ground`, for a run that has not ended. It is 0 unless so many frames were late that the run is lost.

    Where the links cannot tell, it goes by the time that a virtual machine's host takes away.
    """
    most_ms = _most_lateness_ms(path_ms)
    if lateness is None:
        is_robbed = processors and processors.stolen_share > _DISTURBING_STOLEN_SHARE
        excess = clock.scenario_delay(_STOLEN_AT_ONCE_MS) / most_ms
        return excess if is_robbed and excess > 1 else 0
    allowed_share = 0.01 / min(1, max(0.2, share_done))
    if sum(lateness) < _FEWEST_FRAMES_TO_JUDGE or (_quantile_ms(lateness, 1 - allowed_share, clock) or 0) <= most_ms:
        return 0
    return (_quantile_ms(lateness, 0.99, clock) or 0) / most_ms


def _most_lateness_ms(path_ms: float) -> float:
    return min(_MAX_LATENESS_P99_MS, _MAX_P95_ERROR_SHARE * path_ms)


def _most_error_ms(path_ms: float) -> float:
    return min(_MAX_MEDIAN_ERROR_MS, MAX_MEDIAN_ERROR_SHARE * path_ms)


def _errors(flows: Sequence[FlowMeasurement], path_ms: float) -> Iterator[Ground]:
    summary = summarise(flows)
    median_ms, p95_ms = summary.median_error_ms or 0, summary.p95_error_ms or 0
    excess = max(median_ms / _most_error_ms(path_ms), p95_ms / min(_MAX_P95_ERROR_MS, _MAX_P95_ERROR_SHARE * path_ms))
    if median_ms > _MAX_MEDIAN_ERROR_MS or p95_ms > _MAX_P95_ERROR_MS:
        above = f"{median_ms:.1f} ms above plan ({p95_ms:.1f} at the 95th percentile)"
        yield Ground(f"packets queued: delay is {above}", excess)
    elif excess > 1:
        above = f"{median_ms / path_ms:.0%} above plan ({p95_ms / path_ms:.0%} at the 95th percentile)"
        yield Ground(f"paths of {path_ms:.3g} ms are too short to measure: delay is {above}", excess)
    if (excess := (apart_ms := summary.iperf_disagreement_ms or 0) / _most_error_ms(path_ms)) > 1:
        yield Ground(f"iperf and the built-in sender disagree, by {apart_ms:.3g} ms on the same flows", excess)


def _least_error(flows: Sequence[FlowMeasurement], path_ms: float) -> Iterator[Ground]:
    """Some packet will have met no queue, so what it took beyond its plan is the emulator's doing."""
    least_ms = min((flow.spread.least_ms - flow.planned_delay_ms for flow in flows if flow.spread), default=0)
    if (excess := least_ms / _most_error_ms(path_ms)) > 1:
        yield Ground(f"even the fastest packet took {least_ms:.3g} ms above plan, on paths of {path_ms:.3g} ms", excess)


def _quantile_ms(histogram: Sequence[int] | None, share: float, clock: Clock) -> float | None:
    if not histogram or not (totals := list(accumulate(histogram)))[-1]:
        return None
    return round(clock.scenario_delay(lateness_bin_ms(bisect_left(totals, share * totals[-1]))), 6)
