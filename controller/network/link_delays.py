"""Tells a lasting change of a link's delay from noise, by the round trips of its probes.

Queues and a busy machine only ever add to a round trip. So the least of many is the link's own, and one probe that is
on time clears a link of suspicion. All times here are on the wall clock, except those in the scenario's milliseconds.
"""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from cluspr.clock import Clock
from cluspr.model import Link
from controller.network.outage import Ends, LinkDelay

LASTING_S = 5.0  # paced
_LEAST_SAMPLES = 12
_SHARE = 0.15  # of a link's delay: a smaller change is not followed
_RESOLUTION_S = 0.001  # of a round trip, however quick the way to the switch is
_OVERHEAD_SHARE = 0.75  # for the rest of it, the probe is on the link already


def paced_s(clock: Clock, time_s: float) -> float:
    """A time of the scenario that a quick replay does not shorten, because the machine's hiccups stay as long."""
    return max(time_s, clock.wall_time_s(time_s))


class Sample(NamedTuple):
    """`overhead_s` is the round trip to the switch alone, which `round_trip_s` includes."""

    at: float
    round_trip_s: float
    overhead_s: float


class LinkDelays:
    def __init__(self, links: Iterable[Link], clock: Clock, changed: Iterable[LinkDelay]) -> None:
        self._given_ms = {(link.a, link.b): link.delay_ms for link in links}
        self._changed_ms = {(a, b): delay_ms for a, b, delay_ms in changed}
        self._round_trip_s_per_ms, self._lasting_s = clock.wall_delay(2 / 1000), paced_s(clock, LASTING_S)
        self.suspects: dict[Ends, deque[Sample]] = {}  # each one's samples since the last that was on time

    @property
    def changed(self) -> frozenset[LinkDelay]:
        return frozenset((*ends, delay_ms) for ends, delay_ms in self._changed_ms.items())

    def round_trip_s(self, ends: Ends) -> float:
        return self._changed_ms.get(ends, self._given_ms[ends]) * self._round_trip_s_per_ms

    def take(self, ends: Ends, sample: Sample) -> bool:
        """Returns whether the link's delay has now been found to have changed."""
        expected_s = self.round_trip_s(ends)
        if (samples := self.suspects.get(ends)) is None:
            if self._is_odd(ends, sample):
                self.suspects[ends] = deque([sample])
            return False
        samples.append(sample)
        round_trips_s, overheads_s = (
            [each.round_trip_s for each in samples],
            sorted(each.overhead_s for each in samples),
        )
        # The least overhead may be a stroke of luck that no probe of the link has had.
        low_s, overhead_s = min(round_trips_s), overheads_s[len(samples) // 4]
        if _fits(expected_s, low_s, overhead_s):
            del self.suspects[ends]
            return False
        if sample.at - samples[0].at < self._lasting_s or len(samples) < _LEAST_SAMPLES:
            return False
        half = len(samples) // 2
        if abs(min(round_trips_s[:half]) - min(round_trips_s[half:])) > _margin_s(low_s) / 2 + overhead_s:
            samples.popleft()  # it is still on the move, as a queue that fills or drains is
            return False
        del self.suspects[ends]
        if _fits(self._given_ms[ends] * self._round_trip_s_per_ms, low_s, overhead_s):
            del self._changed_ms[ends]
        else:
            own_s = max(0, low_s - _OVERHEAD_SHARE * overheads_s[0])
            self._changed_ms[ends] = float(f"{own_s / self._round_trip_s_per_ms:.3g}")
        return True

    def _is_odd(self, ends: Ends, sample: Sample) -> bool:
        """A false alarm costs only one more probe. In a busy round the overhead is often too high, though."""
        expected_s = self.round_trip_s(ends)
        least_s = sample.round_trip_s - sample.overhead_s
        most_s = least_s if ends in self._changed_ms else sample.round_trip_s
        return max(least_s - expected_s, expected_s - most_s) > _margin_s(expected_s)


def _margin_s(round_trip_s: float) -> float:
    return max(_RESOLUTION_S, _SHARE * round_trip_s)


def _fits(expected_s: float, round_trip_s: float, overhead_s: float) -> bool:
    """The overhead is known only roughly, so anything from none of it to half as much again is allowed for."""
    return -_margin_s(expected_s) <= round_trip_s - expected_s <= _margin_s(expected_s) + 1.5 * overhead_s
