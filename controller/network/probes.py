"""Sends probes over the links, to time them and to find those that lose every frame although their ports are up.

One end sends a probe and the other end's rules send it back. So one probe tests both directions, and shows that the
other switch is forwarding even if it has no connection to the controller.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

from cluspr.clock import Clock
from cluspr.wiring import Wiring
from controller.network.link_delays import LinkDelays, Sample, paced_s
from controller.network.messages import SendProbes
from controller.network.outage import Ends
from controller.steering.rules import CONTROLLER_PORT

_MISSES = 3
_RETRY_COPIES = 3  # a link that is merely full should not pass for a dead one
_IDLE_EVERY = 10  # a link that carries no flow is probed in one round of so many
_STALL_MISSES = 60
_TIMED_AT_ONCE = 4  # probes that leave together hold each other up
_LENGTHENING_S = 0.04  # a delay: a round trip that has just grown by this much is still waited for
# Paced.
_LEAST_ALLOWANCE_S = 0.04
_RETRY_S = 0.03
_TIMING_EVERY_S = 0.125


@dataclass(slots=True)
class _Watch:
    ends: Ends
    way: Ends  # from the switch that sends to the one that answers
    due_at: float = math.inf  # when an answer, or else the switch's confirmation, is late
    misses: int = 0
    confirming: bool = False


class Prober:
    """A retry counts as missed only after the switch has confirmed sending it.

    So a busy switch, a silent control channel or a pause of the controller itself is never blamed on a link.
    """

    def __init__(
        self,
        links: Iterable[Ends],
        wiring: Wiring,
        delays: LinkDelays,
        interval_s: float,
        clock: Clock,
        silent: Iterable[Ends],
    ) -> None:
        self.silent = set(silent) if interval_s else set()
        self._wiring, self._delays = wiring, delays
        self._interval_s = paced_s(clock, interval_s)
        self._retry_s, self._timing_every_s = paced_s(clock, _RETRY_S), paced_s(clock, _TIMING_EVERY_S)
        self._next_round_at, self._next_timing_at, self._rounds = 0.0, 0.0, 0
        # On top of a link's round trip. A whole round must fit in it, or needless retries triple the probes.
        self._allowance_s = paced_s(clock, max(_LEAST_ALLOWANCE_S, interval_s / 4))
        self._last_allowance_s = max(self._allowance_s, clock.wall_delay(_LENGTHENING_S))
        self._overhead_s: dict[str, float] = {}
        self._watches: dict[Ends, _Watch] = {}
        self._awaited: dict[Ends, _Watch] = {}
        self._at_port: dict[tuple[str, int], _Watch] = {}
        for a, b in links:
            # The end with more links sends, so that a round takes fewer messages.
            way = (a, b) if len(wiring.port[a]) >= len(wiring.port[b]) else (b, a)
            watch = self._watches[a, b] = _Watch((a, b), way)
            self._at_port[a, wiring.port[a][b]] = self._at_port[b, wiring.port[b][a]] = watch

    @property
    def wake_at(self) -> float:
        if not self._interval_s:
            return math.inf
        timing_at = self._next_timing_at if self._delays.suspects else math.inf
        return min(self._next_round_at, timing_at, *(watch.due_at for watch in self._awaited.values()))

    @property
    def overdue(self) -> list[Ends]:
        return [ends for ends, watch in self._awaited.items() if watch.confirming or watch.misses]

    def take_answer(self, node: str, port: int, round_trip_s: float, now: float) -> bool:
        """Returns whether that is news: the link was thought dead, or its delay has changed."""
        if port == CONTROLLER_PORT:
            self._overhead_s[node] = round_trip_s
        if (watch := self._at_port.get((node, port))) is None:
            return False
        self._awaited.pop(watch.ends, None)
        was_silent = watch.ends in self.silent
        self.silent.discard(watch.ends)
        sample = Sample(now, round_trip_s, self._overhead_s.get(node, round_trip_s))
        return self._delays.take(watch.ends, sample) or was_silent

    def take_confirmation(self, node: str, now: float) -> None:
        for watch in self._awaited.values():
            if watch.way[0] == node and watch.confirming:
                watch.confirming, watch.misses = False, watch.misses + 1
                # Retries follow each other closely. Before the last there is time for a slow answer.
                patience_s = self._delays.round_trip_s(watch.ends) + self._last_allowance_s
                watch.due_at = now + (patience_s if watch.misses == _MISSES - 1 else self._retry_s)

    def step(
        self, now: float, can_probe: Callable[[str, str], bool], matters: Callable[[Ends], bool]
    ) -> list[SendProbes]:
        """`can_probe` says whether the first switch can send a probe now, and the second should answer it."""
        if not self._interval_s:
            return []
        retries = list(self._retries(now, can_probe))
        probes = retries * _RETRY_COPIES
        if now >= self._next_round_at:
            probes += self._round(now, can_probe, matters)
        elif now >= self._next_timing_at:
            probes += self._timings(now, can_probe)
        # Each switch also returns one copy at once, which times the way to the switch and back.
        ports: defaultdict[str, list[int]] = defaultdict(lambda: [CONTROLLER_PORT])
        for here, there in probes:
            ports[here].append(self._wiring.port[here][there])
        confirming = {here for here, _ in retries}
        return [SendProbes(self._wiring.dpid[node], tuple(each), node in confirming) for node, each in ports.items()]

    def _retries(self, now: float, can_probe: Callable[[str, str], bool]) -> Iterable[Ends]:
        for watch in list(self._awaited.values()):
            if not can_probe(*watch.way):
                del self._awaited[watch.ends]
            elif watch.misses >= _MISSES and (watch.misses >= _STALL_MISSES or not self._all_stalled()):
                self.silent.add(self._awaited.pop(watch.ends).ends)
            elif now >= watch.due_at:
                if watch.confirming and can_probe(*watch.way[::-1]):  # the sender has gone quiet
                    watch.way, watch.misses = watch.way[::-1], 0
                watch.due_at, watch.confirming = now + 4 * self._allowance_s, True
                yield watch.way

    def _round(
        self, now: float, can_probe: Callable[[str, str], bool], matters: Callable[[Ends], bool]
    ) -> Iterable[Ends]:
        self._next_round_at, self._rounds = now + self._interval_s, self._rounds + 1
        self._next_timing_at = now + self._timing_every_s
        for ends, watch in self._watches.items():
            wanted = ends in self.silent or self._rounds % _IDLE_EVERY == 0 or matters(ends)
            if wanted and ends not in self._awaited and _turn_to_a_sender(watch, can_probe):
                if ends not in self.silent:
                    watch.due_at, watch.misses = now + self._delays.round_trip_s(ends) + self._allowance_s, 0
                    watch.confirming, self._awaited[ends] = False, watch
                yield watch.way

    def _timings(self, now: float, can_probe: Callable[[str, str], bool]) -> Iterable[Ends]:
        """More probes, in turn, for the links whose delay seems to have changed."""
        self._next_timing_at, suspects = now + self._timing_every_s, self._delays.suspects
        for ends in list(islice(suspects, _TIMED_AT_ONCE)):
            samples = suspects.pop(ends)
            if ends not in self.silent and _turn_to_a_sender(self._watches[ends], can_probe):
                suspects[ends] = samples
                yield self._watches[ends].way

    def _all_stalled(self) -> bool:
        """Many links that fall silent together, with no switch in common, are a stalled data plane."""
        late = [set(watch.ends) for watch in self._awaited.values() if watch.misses]
        return len(late) > 2 and not set.intersection(*late)


def _turn_to_a_sender(watch: _Watch, can_probe: Callable[[str, str], bool]) -> bool:
    if not can_probe(*watch.way):
        if not can_probe(*watch.way[::-1]):
            return False
        watch.way = watch.way[::-1]
    return True
