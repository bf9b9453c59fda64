"""What a sender is asked to send for a flow, and what it saw. All of it is in wall-clock units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from cluspr.clock import Clock
from emulation.system.namespaces import NetworkNamespace

FRAME_BYTES = 1400
HEADER_BYTES = 42  # Ethernet, IPv4 and UDP
# Kinds of traffic whose waiting an NF's burst allowance would hide. Bulk TCP fills the queue in any case.
BURSTY_KINDS = frozenset({"poisson", "http", "pcap"})
_SMALLEST_FRAME_BYTES = 200  # iperf's own header must fit
_FEWEST_FRAMES_PER_S, _FEWEST_FRAMES = 2, 5


@dataclass(frozen=True, slots=True)
class Endpoint:
    """Port 0 is any free one."""

    namespace: NetworkNamespace
    ip: str
    port: int


@dataclass(frozen=True, slots=True)
class StreamSpec:
    """`number` is unique in a run. `rate_mbps` counts whole frames, as links and NFs do.

    `size_bytes` is that of a frame, or for HTTP of a response. `capture` names the file that a pcap stream replays.
    """

    number: int
    kind: str
    source: Endpoint
    destination: Endpoint
    rate_mbps: float
    size_bytes: int
    duration_s: float
    path_delay_s: float
    seed: str = ""
    capture: str = ""

    @property
    def interval_s(self) -> float:
        return self.size_bytes * 8 / (self.rate_mbps * 1e6)


@dataclass(frozen=True, slots=True)
class Report:
    """What iperf reports of a stream."""

    sent: int
    lost: int
    delay_ms: float | None


@dataclass(frozen=True, slots=True)
class Packets:
    """One entry for each packet sent, whose delay is NaN if it was lost. `unsent` were due while the sender lagged."""

    sent_at: Sequence[float]
    delays_s: Sequence[float]
    sizes_bytes: Sequence[int]
    unsent: int = 0
    reordered: int = 0
    lateness_s: Sequence[float] = ()
    by_iperf: Report | None = None


@dataclass(frozen=True, slots=True)
class Transfer:
    """When the payload of TCP connections arrived, and when each HTTP request was made. NaN marks a failed one.

    `unsent` requests were beyond the sender's own means.
    """

    received_at: Sequence[float]
    sizes_bytes: Sequence[int]
    requested_at: Sequence[float] = ()
    responses_s: Sequence[float] = ()
    retransmissions: int | None = None
    round_trip_s: float | None = None
    unsent: int = 0


@dataclass(frozen=True, slots=True)
class Unmeasured:
    """The stream's sender failed."""

    reason: str


Observation = Packets | Transfer | Unmeasured


class Sender(Protocol):
    def prepare(self, streams: Sequence[StreamSpec]) -> float:
        """Make the receivers ready, and return how many seconds' notice `start` needs."""

    def start(self, streams: Sequence[StreamSpec], at: float) -> None:
        """`at` is a time of the wall clock."""

    def stop(self) -> None:
        """End every stream now. What each has measured still comes from `finished`."""

    def finished(self) -> dict[int, Observation]:
        """By number, the streams that have ended since the last call. Call it often."""

    def close(self) -> None: ...


def frame_bytes(rate_mbps: float, clock: Clock, duration_s: float) -> int:
    """Slow and brief flows get smaller frames, so that they have some to measure."""
    longest_interval_s = min(clock.wall_delay(1 / _FEWEST_FRAMES_PER_S), duration_s / _FEWEST_FRAMES)
    return max(_SMALLEST_FRAME_BYTES, min(FRAME_BYTES, int(rate_mbps * 125_000 * longest_interval_s)))
