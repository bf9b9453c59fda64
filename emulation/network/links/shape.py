"""What a link does to the frames that cross it in one direction."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from cluspr.clock import Clock
from cluspr.errors import InputError

_MIN_QUEUE_FRAMES = 64
_MIN_QUEUE_MS = 50
FULL_FRAME_BYTES = 1514
_LIMITS = {
    "delay_ms": (0, 1e6),
    "capacity_mbps": (1e-6, 1e9),
    "loss_percent": (0, 100),
    "jitter_ms": (0, 1e6),
}


@dataclass(frozen=True, slots=True)
class LinkShape:
    """Each frame's delay is drawn evenly from `delay_ms` plus or minus `jitter_ms`, but a flow keeps its order."""

    delay_ms: float = 0
    capacity_mbps: float = math.inf
    loss_percent: float = 0
    jitter_ms: float = 0
    queue_ms: float = _MIN_QUEUE_MS  # how long a frame may wait for a busy link before it is dropped

    def changed(self, **changes: float | None) -> "LinkShape":
        """A copy with those values that are not None. Raises InputError for one that no link can have."""
        given = {name: value for name, value in changes.items() if value is not None}
        for name, value in given.items():
            least, most = _LIMITS[name]
            if isinstance(value, bool) or not isinstance(value, Real) or not least <= value <= most:
                raise InputError(f"a link's {name} must be a number from {least:g} to {most:g}, not {value!r}")
        return replace(self, **{name: float(value) for name, value in given.items()})

    def on_the_wall_clock(self, clock: Clock) -> "LinkShape":
        """The link to emulate. Dilation leaves its queue as many frames long as it was."""
        capacity_mbps = clock.wall_mbps(self.capacity_mbps)
        queue_ms = max(clock.wall_delay(self.queue_ms), _MIN_QUEUE_FRAMES * FULL_FRAME_BYTES * 8 / capacity_mbps / 1000)
        delay_ms, jitter_ms = clock.wall_delay(self.delay_ms), clock.wall_delay(self.jitter_ms)
        return LinkShape(delay_ms, capacity_mbps, self.loss_percent, jitter_ms, queue_ms)
