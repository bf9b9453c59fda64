"""Finds links that lose every frame although their ports are up.

One end sends a probe and the other end's rules send it back, so one probe tests both directions.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from cluspr.model import Link
from cluspr.wiring import Wiring
from controller.network.messages import SendProbes

Ends = tuple[str, str]

_MISSES = 3
_LEAST_ALLOWANCE_S = 0.04
_RETRY_S = 0.03
_RETRY_COPIES = 3  # a link that is merely full should not pass for a dead one
_IDLE_EVERY = 10  # a link that carries no flow is probed in one round of so many
_STALL_MISSES = 60


@dataclass(slots=True)
class _Watch:
    ends: Ends
    dpid: int
    port: int
    round_trip_s: float
    due_at: float = math.inf  # when an answer is late
    misses: int = 0
    confirming: bool = False


class Prober:
    """A retry counts as missed only after the switch has confirmed sending it, so a busy switch is not blamed."""

    def __init__(self, links: Iterable[Link], wiring: Wiring, interval_s: float, silent: Iterable[Ends]) -> None:
        self.silent = set(silent)
        self._interval_s, self._next_round_at, self._rounds = interval_s, 0.0, 0
        # On top of a link's round trip. A whole round must fit in it, or needless retries triple the probes.
        self._allowance_s = max(_LEAST_ALLOWANCE_S, interval_s / 4)
        self._watches: dict[tuple[int, int], _Watch] = {}
        self._awaited: dict[Ends, _Watch] = {}
        for link in links:
            # The end with more links sends, so that a round takes fewer messages.
            here, there = sorted((link.a, link.b), key=lambda node: -len(wiring.port[node]))
            dpid, port = wiring.dpid[here], wiring.port[here][there]
            self._watches[dpid, port] = _Watch((link.a, link.b), dpid, port, 2 * link.delay_ms / 1000)
        if not interval_s:
            self.silent.clear()

    @property
    def wake_at(self) -> float:
        if not self._interval_s:
            return math.inf
        return min([self._next_round_at, *(watch.due_at for watch in self._awaited.values())])

    def take_answer(self, dpid: int, port: int) -> bool:
        """Returns whether this link was thought dead."""
        if (watch := self._watches.get((dpid, port))) is None:
            return False
        self._awaited.pop(watch.ends, None)
        was_silent = watch.ends in self.silent
        self.silent.discard(watch.ends)
        return was_silent

    def take_confirmation(self, dpid: int, now: float) -> None:
        for watch in self._awaited.values():
            if watch.dpid == dpid and watch.confirming:
                watch.confirming, watch.misses = False, watch.misses + 1
                # Retries follow each other closely. Before the last there is time for a full queue to drain.
                patience_s = watch.round_trip_s + self._allowance_s
                watch.due_at = now + (patience_s if watch.misses == _MISSES - 1 else _RETRY_S)

    def step(self, now: float, testable: Callable[[Ends], bool], in_use: Callable[[Ends], bool]) -> list[SendProbes]:
        ports: defaultdict[int, list[int]] = defaultdict(list)
        confirm = set()
        for watch in list(self._awaited.values()):
            if not testable(watch.ends):
                del self._awaited[watch.ends]
            elif watch.misses >= _MISSES and (watch.misses >= _STALL_MISSES or not self._all_stalled()):
                self.silent.add(self._awaited.pop(watch.ends).ends)
            elif now >= watch.due_at:
                watch.due_at, watch.confirming = math.inf, True
                ports[watch.dpid] += [watch.port] * _RETRY_COPIES
                confirm.add(watch.dpid)
        if self._interval_s and now >= self._next_round_at:
            self._next_round_at, self._rounds = now + self._interval_s, self._rounds + 1
            for watch in self._watches.values():
                ends = watch.ends
                wanted = ends in self.silent or self._rounds % _IDLE_EVERY == 0 or in_use(ends)
                if wanted and ends not in self._awaited and testable(ends):
                    ports[watch.dpid].append(watch.port)
                    if ends not in self.silent:
                        watch.due_at, watch.misses = now + watch.round_trip_s + self._allowance_s, 0
                        watch.confirming, self._awaited[ends] = False, watch
        return [SendProbes(dpid, tuple(each), dpid in confirm) for dpid, each in ports.items()]

    def _all_stalled(self) -> bool:
        """Many links that fall silent together, with no switch in common, are a stalled data plane."""
        late = [set(watch.ends) for watch in self._awaited.values() if watch.misses]
        return len(late) > 2 and not set.intersection(*late)
