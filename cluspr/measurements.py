"""What a testbed run measured: the contents of `measurements.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median, quantiles
from typing import ClassVar

from cluspr.model import Flow

# "unexplained" is what a receiver missed and no part of the testbed counted as dropped.
LOSS_CAUSES = (
    "link_queue", "link_down", "link_loss", "nf_queue", "nf_verdict", "no_rule", "killed", "emulator", "unexplained",
)  # fmt: skip


@dataclass(frozen=True, slots=True)
class DelaySpread:
    """Over a flow's packets. Jitter is the mean difference in delay between one packet and the next."""

    least_ms: float
    p50_ms: float
    p95_ms: float
    p99_ms: float
    jitter_ms: float
    reordered: int


@dataclass(frozen=True, slots=True)
class TcpMeasurement:
    """Goodput is the rate at which payload arrived. A bulk flow has the next two fields, and an HTTP flow the rest."""

    sparse: ClassVar[bool] = True

    goodput_mbps: float
    retransmissions: int | None = None
    round_trip_ms: float | None = None
    requests: int | None = None
    failed_requests: int | None = None
    response_p50_ms: float | None = None
    response_p95_ms: float | None = None
    response_p99_ms: float | None = None


@dataclass(frozen=True, slots=True)
class FlowMeasurement:
    """`measured_delay_ms` is the mean, and None where no packet was timed. `seen_by` comes from the NFs' own records.

    A flow of TCP connections has `tcp`, and counts no packets. `iperf_delay_ms` is set where iperf carried half of the
    flow, as a check on the built-in sender.

    In a run with random traffic, the predicted mean and 99th percentile are the planned delay plus the wait that
    queueing formulas give.
    """

    id: str
    planned_delay_ms: float
    measured_delay_ms: float | None
    sent: int
    lost: int
    seen_by: tuple[str, ...]
    traffic: str = "constant"
    spread: DelaySpread | None = None
    tcp: TcpMeasurement | None = None
    iperf_delay_ms: float | None = None
    predicted_delay_ms: float | None = None
    predicted_p99_ms: float | None = None


@dataclass(frozen=True, slots=True)
class Timeline:
    """All flows together, in steps of `step_s` from the start of traffic. A step with nothing to show has None.

    Delays and loss are of the packets sent in a step, and throughput of what arrived in it.
    """

    step_s: float
    delay_ms: tuple[float | None, ...]
    planned_delay_ms: tuple[float | None, ...]
    loss_share: tuple[float | None, ...]
    throughput_mbps: tuple[float, ...]
    response_ms: tuple[float | None, ...]


@dataclass(frozen=True, slots=True)
class Happening:
    """An event during a run, the scenario's or anybody else's, at the time when it was carried out."""

    at_s: float
    what: str


@dataclass(frozen=True, slots=True)
class Fidelity:
    """How well the emulator kept up. `reasons` says why a run is not trustworthy.

    Lateness is how long after its due time a frame reached a host or an NF, and None where the links cannot tell.
    """

    trustworthy: bool = True
    reasons: tuple[str, ...] = ()
    lateness_p50_ms: float | None = None
    lateness_p99_ms: float | None = None
    lateness_max_ms: float | None = None
    cpu_busy_share: float | None = None


@dataclass(frozen=True, slots=True)
class Measurements:
    """`losses` counts packets by the names in LOSS_CAUSES. `notes` are for the reader of the results.

    `duration_s` is on the wall clock, as is `longest_lag_s`, the most that a replay's flow started late. Every other
    time and rate is the scenario's, whatever the dilation. A `partial` run was cut short, and its first note says why.
    """

    datapath: str
    rate_scale: float
    flows: tuple[FlowMeasurement, ...]
    duration_s: float | None = None
    time_scale: float | None = None
    fidelity: Fidelity = Fidelity()
    losses: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    dilation: float = 1
    sender: str = "iperf"
    timeline: Timeline | None = None
    events: tuple[Happening, ...] = ()
    longest_lag_s: float | None = None
    partial: bool = False


@dataclass(frozen=True, slots=True)
class Summary:
    """Errors are measured minus planned delay, over the flows that have a measurement.

    `iperf_differences_ms` are the built-in sender's delay minus iperf's, on the flows that both carried.
    `prediction_errors_ms` are measured minus predicted delay, on the flows that have both.
    """

    median_error_ms: float | None
    p95_error_ms: float | None
    unmeasured: int
    sent: int
    lost: int
    iperf_differences_ms: tuple[float, ...] = ()
    prediction_errors_ms: tuple[float, ...] = ()

    @property
    def loss_share(self) -> float:
        return self.lost / self.sent if self.sent else 0.0

    @property
    def iperf_disagreement_ms(self) -> float | None:
        return median(map(abs, self.iperf_differences_ms)) if self.iperf_differences_ms else None

    @property
    def median_prediction_error_ms(self) -> float | None:
        return median(self.prediction_errors_ms) if self.prediction_errors_ms else None

    @property
    def prediction_disagreement_ms(self) -> float | None:
        """Half of the flows are within this of their prediction."""
        return median(map(abs, self.prediction_errors_ms)) if self.prediction_errors_ms else None


def bounds_held(flows: Sequence[Flow], measured: Sequence[FlowMeasurement]) -> tuple[int, int]:
    """How many flows kept to their delay bound on average, and how many with 99% of the packets that arrived."""
    return (
        _within_bound(flows, {each.id: each.measured_delay_ms for each in measured}),
        _within_bound(flows, {each.id: each.spread.p99_ms for each in measured if each.spread}),
    )


def bounds_predicted(flows: Sequence[Flow], measured: Sequence[FlowMeasurement]) -> tuple[int, int]:
    """What the predictions make of `bounds_held`."""
    return (
        _within_bound(flows, {each.id: each.predicted_delay_ms for each in measured}),
        _within_bound(flows, {each.id: each.predicted_p99_ms for each in measured}),
    )


def _within_bound(flows: Sequence[Flow], delays_ms: Mapping[str, float | None]) -> int:
    return sum((delay_ms := delays_ms.get(flow.id)) is not None and flow.is_met_by(delay_ms) for flow in flows)


def summarise(flows: Sequence[FlowMeasurement]) -> Summary:
    errors = [flow.measured_delay_ms - flow.planned_delay_ms for flow in flows if flow.measured_delay_ms is not None]
    return Summary(
        median(errors) if errors else None,
        quantiles(errors, n=20, method="inclusive")[-1] if len(errors) > 1 else max(errors, default=None),
        sum(flow.tcp is None for flow in flows) - len(errors),
        sum(flow.sent for flow in flows),
        sum(flow.lost for flow in flows),
        tuple(
            flow.measured_delay_ms - flow.iperf_delay_ms
            for flow in flows
            if flow.measured_delay_ms is not None and flow.iperf_delay_ms is not None
        ),
        tuple(
            flow.measured_delay_ms - flow.predicted_delay_ms
            for flow in flows
            if flow.measured_delay_ms is not None and flow.predicted_delay_ms is not None
        ),
    )
