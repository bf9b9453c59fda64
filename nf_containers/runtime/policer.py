"""Tells the frames that keep to their flow's booked rate from those that exceed it."""

from collections.abc import Mapping

FULL_FRAME_BYTES = 1514

# No one token bucket both passes Poisson traffic at its mean rate and stops a flow that is a little too fast. So a
# frame must fit three, each given as a multiple of the rate and a depth in frames. Poisson traffic overflows such a
# bucket with a chance near exp(-2 * (multiple - 1) * depth), which is a few frames in a million.
_BUCKETS = tuple((index, *bucket) for index, bucket in enumerate([(2.0, 16), (1.25, 32), (1.05, 128)]))


class _Meter:
    """`ahead_bytes` is how far the flow has outrun its rate in the busy period that began at `busy_since_s`."""

    __slots__ = ("ahead_bytes", "busy_since_s", "bytes_per_s", "levels_bytes", "stages", "updated_s")

    def __init__(self, rate_mbps: float) -> None:
        self.bytes_per_s = rate_mbps * 125_000
        self.levels_bytes = [0.0] * len(_BUCKETS)
        self.ahead_bytes = self.busy_since_s = self.updated_s = 0.0
        self.stages = 0  # a bit for each visit


class Policer:
    """On a full instance, even an excess that fits the buckets builds a queue. So one flow may be the cause of no
    more than `most_backlog_bytes`. The backlog is that of a server which gets only the frames that have passed.
    """

    def __init__(self, s_per_byte: float) -> None:
        self.most_backlog_bytes = 0.0
        self._s_per_byte = s_per_byte
        self._busy_since_s = self._busy_until_s = 0.0
        self._meters: dict[int, _Meter] = {}
        self._average_mbps = 0.0

    def book(self, rates_mbps: Mapping[int, float]) -> None:
        """Safe to call from another thread. A flow that is not listed counts as an average one."""
        meters = {flow: self._meters.get(flow) or _Meter(0) for flow in rates_mbps}
        for flow, meter in meters.items():
            meter.bytes_per_s = rates_mbps[flow] * 125_000
        self._meters, self._average_mbps = meters, sum(rates_mbps.values()) / max(len(rates_mbps), 1)

    def passes(self, flow: int, stage: int, size: int, now_s: float) -> bool:
        """Call once for each frame. One that fails counts too, so a flow fails for as long as it floods."""
        if (meter := self._meters.get(flow)) is None:
            if not self._average_mbps:
                return False
            meter = self._meters[flow] = _Meter(self._average_mbps)
        earned_bytes, meter.updated_s = (now_s - meter.updated_s) * meter.bytes_per_s, now_s
        meter.stages |= 1 << stage
        # A packet that comes twice makes bursts twice as large.
        frame_bytes = (size if size > FULL_FRAME_BYTES else FULL_FRAME_BYTES) * meter.stages.bit_count()
        levels_bytes, fits = meter.levels_bytes, True
        for index, multiple, depth in _BUCKETS:
            level_bytes = levels_bytes[index] - multiple * earned_bytes
            level_bytes = level_bytes + size if level_bytes > 0 else size
            if level_bytes > depth * frame_bytes:
                level_bytes, fits = depth * frame_bytes, False
            levels_bytes[index] = level_bytes
        if not fits:
            return False

        if self._busy_until_s < now_s:
            self._busy_since_s = self._busy_until_s = now_s
        if meter.busy_since_s != self._busy_since_s:
            meter.busy_since_s, meter.ahead_bytes, earned_bytes = self._busy_since_s, 0.0, 0.0
        meter.ahead_bytes -= earned_bytes
        if self.most_backlog_bytes < meter.ahead_bytes and (
            self.most_backlog_bytes * self._s_per_byte < self._busy_until_s - now_s
        ):
            return False
        meter.ahead_bytes += size
        self._busy_until_s += size * self._s_per_byte
        return True

    def resume(self, flow: int, now_s: float) -> None:
        """The flow's frames were not shown to `passes` until now, so the time since its last earns it nothing."""
        if meter := self._meters.get(flow):
            meter.updated_s = now_s
