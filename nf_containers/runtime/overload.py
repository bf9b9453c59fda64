"""Notices that an instance's queues keep overflowing, and which flows send more than chance can explain."""

from collections.abc import Callable, Mapping
from math import log

from nf_containers.runtime.records import Offered

_CALM_CHECKS = 2  # in a row without a drop, after which an overload is over
_LEEWAY = 1.05
_PROOF = 20  # A flow that keeps its mean rate gives this much evidence with a chance below exp(-20).
_MAX_CULPRITS = 10

_Way = tuple[int, int]  # a flow and a direction


class OverloadWatch:
    def __init__(self, count: Callable[[], dict[_Way, Offered]]) -> None:
        """`count` gives what has been taken in so far. Only drops make us call it."""
        self._count = count
        self._drops = self._calm_checks = 0
        self._before: tuple[float, dict[_Way, Offered], Mapping[int, float]] | None = None
        self._suspects: dict[_Way, tuple[float, float]] = {}  # bytes, and seconds, since each was last within its rate
        self._overload: dict[str, object] | None = None

    def check(self, drops: int, booked_mbps: Mapping[int, float], now_s: float) -> dict[str, object] | None:
        """Call about once a second. Drops before two checks in a row are an overload, and one burst is not."""
        has_dropped, self._drops = drops > self._drops, drops
        self._calm_checks = 0 if has_dropped else self._calm_checks + 1
        if self._calm_checks >= _CALM_CHECKS:
            self._overload, self._suspects = None, {}
        before, self._before = self._before, (now_s, self._count(), booked_mbps) if has_dropped else None
        if not (before and self._before and now_s > before[0]):
            return self._overload
        then_s, earlier, booked_then_mbps = before
        totals_mbps, culprits = [0.0, 0.0], []
        for way, offered in self._before[1].items():
            flow, direction = way
            size = max(offered.bytes - (earlier[way].bytes if way in earlier else 0), 0)
            totals_mbps[direction] += size * 8e-6 / (now_s - then_s)
            # A flow that has just come or gone sends before or after we know its rate.
            if flow in booked_mbps and flow in booked_then_mbps:
                most_mbps = max(booked_mbps[flow], booked_then_mbps[flow], 1e-9)
                if rate_mbps := self._proven_mbps(way, size, now_s - then_s, most_mbps, offered.clump_bytes):
                    culprits.append((most_mbps - rate_mbps, flow, direction, rate_mbps))
        busier = totals_mbps.index(max(totals_mbps))
        named = [{"flow": flow, "offered_mbps": mbps} for _, flow, way, mbps in sorted(culprits) if way == busier]
        self._overload = {"offered_mbps": totals_mbps[busier], "culprits": named[:_MAX_CULPRITS]}
        return self._overload

    def _proven_mbps(self, way: _Way, size: float, span_s: float, booked_mbps: float, clump_bytes: int) -> float | None:
        """Add what a flow has sent to the evidence against it. Returns its rate, if that is too high beyond doubt."""
        earlier_bytes, earlier_s = self._suspects.pop(way, (0, 0))
        size, span_s = size + earlier_bytes, span_s + earlier_s
        sent, allowed = size / clump_bytes, _LEEWAY * booked_mbps * 125_000 * span_s / clump_bytes
        if sent <= allowed:
            return None
        evidence = sent * log(sent / allowed) - (sent - allowed)  # the exponent in Chernoff's bound on a Poisson count
        kept = 2 * _PROOF / max(evidence, 2 * _PROOF)  # so that a flow is cleared soon after its flood ends
        self._suspects[way] = kept * size, kept * span_s
        return size * 8e-6 / span_s if evidence >= _PROOF else None
