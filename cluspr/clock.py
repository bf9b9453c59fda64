"""The one conversion between a scenario's units and the wall clock's, for the testbed and the controller."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Clock:
    """A scenario has three kinds of quantity, and each goes to the wall clock in its own way.

    A *delay* is what a packet takes: it grows by `dilation`. A *rate* shrinks by `dilation`, and is multiplied by
    `rate_scale`. A *time* says when flows, slots and events come: it grows by `dilation` too, except in a replay, where
    it is multiplied by `time_scale`.
    """

    dilation: float = 1
    rate_scale: float = 1
    time_scale: float | None = None

    @property
    def is_slowed(self) -> bool:
        return self.dilation > 1

    def wall_delay(self, delay: float) -> float:
        """In the unit that it is given in, as is `scenario_delay`."""
        return delay * self.dilation

    def scenario_delay(self, wall_delay: float) -> float:
        return wall_delay / self.dilation

    def wall_mbps(self, rate_mbps: float) -> float:
        return rate_mbps * self.rate_scale / self.dilation

    def scenario_mbps(self, wall_mbps: float) -> float:
        return wall_mbps * self.dilation / self.rate_scale

    def wall_time_s(self, time_s: float) -> float:
        return time_s * (self.time_scale or self.dilation)

    def scenario_time_s(self, wall_s: float) -> float:
        return wall_s / (self.time_scale or self.dilation)
