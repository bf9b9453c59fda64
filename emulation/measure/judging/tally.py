"""Turns what the senders saw on the wall clock into figures in the scenario's time, by flow and over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cluspr.clock import Clock
from cluspr.measurements import DelaySpread, FlowMeasurement, TcpMeasurement, Timeline
from emulation.measure.senders.streams import Observation, Packets, Transfer, Unmeasured

_STEPS, _SHORTEST_STEP_S = 100, 0.05
_LATE_SEND_MS = 2
_AFTER_KILL_S = 3  # for so long a kill may be the cause of a loss
_SERIES = ("sent", "arrived", "delay_ms", "planned_ms", "bytes", "responses", "response_ms")

Floats = NDArray[np.float64]


@dataclass
class Sent:
    """A flow's traffic. `plans` has the planned delay in ms of each route, with the time from which it held."""

    flow_id: str
    kind: str
    duration_s: float
    plans: list[tuple[float, float]]
    observations: list[Observation] = field(default_factory=list)
    began: float = 0


class Tally:
    """`calm_flows` have only the delays from before the first event, which are those that the plan can predict."""

    def __init__(self, clock: Clock, began: float, span_s: float) -> None:
        self.flows: list[FlowMeasurement] = []
        self.calm_flows: list[FlowMeasurement] = []
        self.unsent = self.late_sends = self.tcp_bytes = self.lost_to_kills = self.unsent_requests = 0
        self.unmeasured: dict[str, str] = {}  # why, by flow
        self.frame_bytes: dict[str, float] = {}  # by flow, the mean size of the frame that a byte was in
        self._clock, self._began = clock, began
        self._step_s = max(_SHORTEST_STEP_S, span_s / _STEPS)
        self._sums = {name: np.zeros(0) for name in _SERIES}

    def add(self, sent: Sent, first_event_at: float = math.inf, kills_at: Sequence[float] = ()) -> None:
        flow = FlowMeasurement(sent.flow_id, sent.plans[0][1], None, 0, 0, (), sent.kind)
        # Where iperf ran beside the built-in sender, it is the check.
        seen = [each for each in sent.observations if not isinstance(each, Unmeasured)]
        for failure in (each for each in sent.observations if isinstance(each, Unmeasured)):
            self.unmeasured[flow.id] = failure.reason
        if not seen:
            self.flows.append(flow)
            return
        first, *others = sorted(seen, key=lambda each: isinstance(each, Packets) and bool(each.by_iperf))
        if isinstance(first, Transfer):
            self.flows.append(replace(flow, tcp=self._transfer(first, sent.began + sent.duration_s, sent.duration_s)))
            return
        if (sizes_bytes := _floats(first.sizes_bytes)).any():
            self.frame_bytes[flow.id] = float(np.average(sizes_bytes, weights=sizes_bytes))
        flow, calm = self._packets(flow, first, sent.plans, first_event_at, kills_at)
        for beside in others:
            assert isinstance(beside, Packets)
            check, _ = self._packets(flow, beside, sent.plans, first_event_at, kills_at)
            totals = flow.sent + check.sent, flow.lost + check.lost
            flow = replace(flow, sent=totals[0], lost=totals[1], iperf_delay_ms=check.measured_delay_ms)
        self.flows.append(flow)
        self.calm_flows.append(calm or flow)

    def timeline(self, duration_s: float) -> Timeline:
        steps = max(1, round(duration_s / self._step_s))
        sums = {name: np.pad(values, (0, steps))[:steps] for name, values in self._sums.items()}

        def ratios(above: Floats, below: Floats) -> tuple[float | None, ...]:
            return tuple(_tidy(a / b) if b else None for a, b in zip(above, below, strict=True))

        return Timeline(
            _tidy(self._clock.scenario_time_s(self._step_s)),
            ratios(sums["delay_ms"], sums["arrived"]),
            ratios(sums["planned_ms"], sums["arrived"]),
            ratios(sums["sent"] - sums["arrived"], sums["sent"]),
            tuple(self._mbps(size, self._step_s) for size in sums["bytes"]),
            ratios(sums["response_ms"], sums["responses"]),
        )

    def _packets(
        self,
        flow: FlowMeasurement,
        packets: Packets,
        plans: Sequence[tuple[float, float]],
        first_event_at: float,
        kills_at: Sequence[float],
    ) -> tuple[FlowMeasurement, FlowMeasurement | None]:
        """The flow's figures, and if an event befell it, its figures until then."""
        all_sent_at, delays_s = _floats(packets.sent_at), _floats(packets.delays_s)
        arrived = ~np.isnan(delays_s)
        sent_at, delays_ms = all_sent_at[arrived], self._ms(delays_s[arrived])
        arrived_at = sent_at + delays_s[arrived]
        changes_at, plans_ms = np.array(plans).T
        planned_ms = plans_ms[np.searchsorted(changes_at[1:], sent_at, side="right")]
        self._count("sent", all_sent_at)
        self._count("arrived", sent_at)
        self._count("delay_ms", sent_at, delays_ms)
        self._count("planned_ms", sent_at, planned_ms)
        self._count("bytes", arrived_at, _floats(packets.sizes_bytes)[arrived])
        self.unsent += packets.unsent
        self.late_sends += int((self._ms(_floats(packets.lateness_s)) > _LATE_SEND_MS).sum())
        lost_at, under_way_s = all_sent_at[~arrived], delays_s[arrived].max(initial=0)
        since_s = lost_at[:, np.newaxis] - np.array(kills_at)
        self.lost_to_kills += int(((since_s > -under_way_s) & (since_s < _AFTER_KILL_S)).any(axis=1).sum())

        def over(chosen: NDArray[np.bool_]) -> FlowMeasurement:
            if not chosen.any():
                return replace(flow, measured_delay_ms=None, spread=None)
            return replace(
                flow,
                planned_delay_ms=_tidy(planned_ms[chosen].mean()) if len(plans) > 1 else flow.planned_delay_ms,
                measured_delay_ms=_tidy(delays_ms[chosen].mean()),
                spread=_spread(delays_ms[chosen], packets.reordered),
            )

        whole = replace(over(np.full(len(sent_at), True)), sent=len(arrived), lost=int((~arrived).sum()))
        if result := packets.by_iperf:
            mean_ms = None if result.delay_ms is None else _tidy(self._clock.scenario_delay(result.delay_ms))
            whole = replace(whole, measured_delay_ms=mean_ms, sent=result.sent, lost=result.lost)
        return whole, over(arrived_at < first_event_at) if first_event_at < math.inf else None

    def _transfer(self, transfer: Transfer, ends_at: float, duration_s: float) -> TcpMeasurement:
        received_at, sizes_bytes = _floats(transfer.received_at), _floats(transfer.sizes_bytes)
        self._count("bytes", received_at, sizes_bytes)
        self.tcp_bytes += int(sizes_bytes.sum())
        if transfer.retransmissions is not None:
            # From the first byte on, as iperf has it: a handshake is no part of the rate.
            in_time = received_at < ends_at
            goodput_mbps = self._mbps(sizes_bytes[in_time].sum(), ends_at - received_at[0]) if in_time.any() else 0
            round_trip_ms = transfer.round_trip_s and _tidy(self._clock.scenario_delay(1000 * transfer.round_trip_s))
            return TcpMeasurement(goodput_mbps, transfer.retransmissions, round_trip_ms)
        requested_at, responses_ms = _floats(transfer.requested_at), self._ms(_floats(transfer.responses_s))
        self.unsent_requests += transfer.unsent
        answered = ~np.isnan(responses_ms)
        self._count("responses", requested_at[answered])
        self._count("response_ms", requested_at[answered], responses_ms[answered])
        p50, p95, p99 = _percentiles(responses_ms[answered]) if answered.any() else (None, None, None)
        goodput_mbps = self._mbps(sizes_bytes.sum(), duration_s) if answered.any() else 0
        return TcpMeasurement(goodput_mbps, None, None, len(answered), int((~answered).sum()), p50, p95, p99)

    def _count(self, series: str, times: Floats, amounts: Floats | None = None) -> None:
        steps, sums = ((times - self._began) / self._step_s).clip(0).astype(int), self._sums[series]
        added = np.bincount(steps, amounts, minlength=len(sums)).astype(float)
        added[: len(sums)] += sums
        self._sums[series] = added

    def _ms(self, wall_s: Floats) -> Floats:
        return wall_s * self._clock.scenario_delay(1000)

    def _mbps(self, size_bytes: float, wall_s: float) -> float:
        return _tidy(self._clock.scenario_mbps(size_bytes * 8e-6 / wall_s))


def _spread(delays_ms: Floats, reordered: int) -> DelaySpread:
    jitter_ms = np.abs(np.diff(delays_ms)).sum() / max(1, len(delays_ms) - 1)
    return DelaySpread(_tidy(delays_ms.min()), *_percentiles(delays_ms), _tidy(jitter_ms), reordered)


def _percentiles(values: Floats) -> tuple[float, float, float]:
    p50, p95, p99 = map(_tidy, np.percentile(values, (50, 95, 99)))
    return p50, p95, p99


def _floats(values: Sequence[float]) -> Floats:
    return np.asarray(values, dtype=np.float64)


def _tidy(value: float) -> float:
    return round(float(value), 5)
