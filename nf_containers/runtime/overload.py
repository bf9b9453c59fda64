"""Notices that an instance's queues keep overflowing, and which flows send more than they booked."""

from collections.abc import Callable, Mapping

_CALM_CHECKS = 2  # in a row without a drop, after which an overload is over
_LEEWAY = 1.05
_MAX_CULPRITS = 10


class OverloadWatch:
    def __init__(self, count_bytes: Callable[[], dict[tuple[int, int], int]]) -> None:
        """`count_bytes` gives the bytes taken in so far for each flow and direction. Only drops make us call it."""
        self._count_bytes = count_bytes
        self._drops = self._calm_checks = 0
        self._before: tuple[float, dict[tuple[int, int], int]] | None = None
        self._overload: dict[str, object] | None = None

    def check(self, drops: int, booked_mbps: Mapping[int, float], now_s: float) -> dict[str, object] | None:
        """Call about once a second. Drops before two checks in a row are an overload, and one burst is not."""
        has_dropped, self._drops = drops > self._drops, drops
        if not has_dropped:
            self._before = None
            self._calm_checks += 1
            if self._calm_checks >= _CALM_CHECKS:
                self._overload = None
            return self._overload
        self._calm_checks = 0
        counts = self._count_bytes()
        if self._before and now_s > self._before[0]:
            then_s, earlier = self._before
            offered = {
                key: max(size - earlier.get(key, 0), 0) * 8e-6 / (now_s - then_s) for key, size in counts.items()
            }
            self._overload = _describe(offered, booked_mbps)
        self._before = now_s, counts
        return self._overload


def _describe(offered_mbps: dict[tuple[int, int], float], booked_mbps: Mapping[int, float]) -> dict[str, object]:
    totals = [sum(rate for (_, way), rate in offered_mbps.items() if way == direction) for direction in (0, 1)]
    busier = totals.index(max(totals))
    rates = {flow: rate for (flow, way), rate in offered_mbps.items() if way == busier}
    culprits = [flow for flow, rate in rates.items() if rate > booked_mbps.get(flow, 0) * _LEEWAY]
    culprits.sort(key=lambda flow: booked_mbps.get(flow, 0) - rates[flow])
    return {
        "offered_mbps": totals[busier],
        "culprits": [{"flow": flow, "offered_mbps": rates[flow]} for flow in culprits[:_MAX_CULPRITS]],
    }
